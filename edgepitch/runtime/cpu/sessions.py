"""One recording's pass through an ONNX Runtime graph on the CPU, with short cuts for live frames and long files."""

from __future__ import annotations

import functools
import itertools
import math
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Callable, Iterable, Iterator, List, Tuple

import numpy as np

from edgepitch.description import FEATURES, ModelDescription
from edgepitch.runtime.backend import Session
from edgepitch.runtime.cpu.loading import bound
from edgepitch.runtime.onnx_library import onnxruntime

#: The first half of a graph, the tensors that it gives, and the second half.
LoadedSplit = Tuple[Any, List[str], Any]

# Live pushes and short files end before a thread would pay for itself.
_CALLS_BEFORE_SPLITTING = 2
_CALLS_AHEAD = 4
_LARGEST_BLOCK = 128


class OnnxSession(Session):
    """Runs each call as it comes, and passes the state on."""

    def __init__(self, graph: onnxruntime.InferenceSession, description: ModelDescription) -> None:
        self._graph, self._description = graph, description
        self._states, self._outputs = description.input_names[1:], description.output_names
        self._state = self._zero_state()

    def run(self, features: np.ndarray) -> np.ndarray:
        return self._advance(self._graph, {FEATURES: np.ascontiguousarray(features)})

    def _zero_state(self) -> list[np.ndarray]:
        return [np.zeros(shape, np.float32) for shape in self._description.state]

    def _advance(self, graph: onnxruntime.InferenceSession, inputs: dict[str, np.ndarray]) -> np.ndarray:
        inputs.update(zip(self._states, self._state))
        scores, *self._state = graph.run(self._outputs, inputs)
        return scores


class FrameWiseSession(OnnxSession):
    """Takes a batch of independent frames in blocks that suit the cache, each block on one thread.

    Sharing every layer among the threads instead is slower than one thread, where the layers are many and small.
    """

    def __init__(self, graph: onnxruntime.InferenceSession, description: ModelDescription, threads: int) -> None:
        super().__init__(graph, description)
        self._threads = threads

    def run(self, features: np.ndarray) -> np.ndarray:
        scores = [self._scores(block) for block in _blocks(features, 1)]
        return np.concatenate(scores) if len(scores) > 1 else scores[0]

    def run_all(self, calls: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        calls = iter(calls)
        for features in calls:
            if self._threads == 1 or len(features) == 1:
                yield self.run(features)
            else:
                yield from self._shared(itertools.chain([features], calls))

    def _shared(self, calls: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
        """One call is queued ahead, so that no thread waits for the others or for the host."""
        with ThreadPoolExecutor(self._threads) as pool:
            previous = None
            for features in calls:
                queued = pool.map(self._scores, _blocks(features.copy(), self._threads))  # the caller may reuse it
                if previous is not None:
                    yield np.concatenate(list(previous))
                previous = queued
            yield np.concatenate(list(queued))

    def _scores(self, block: np.ndarray) -> np.ndarray:
        return super().run(block)


def _blocks(features: np.ndarray, threads: int) -> list[np.ndarray]:
    count = threads * math.ceil(len(features) / (threads * _LARGEST_BLOCK))
    return np.array_split(features, min(count, len(features)))


class StatefulSession(OnnxSession):
    """Runs a single frame on buffers that are bound once, where passing the state would cost a third of the call.

    There are two sets of state buffers, and each call reads one and writes the other.
    """

    def __init__(self, graph: onnxruntime.InferenceSession, description: ModelDescription) -> None:
        super().__init__(graph, description)
        self._features = np.zeros((1, *description.front_end.shape), np.float32)
        self._scores = np.zeros((1, description.score_width), np.float32)

    @functools.cached_property
    def _turns(self) -> Iterator[tuple[Any, list, list]]:
        even, odd = self._zero_state(), self._zero_state()
        return itertools.cycle([self._bound(even, odd), self._bound(odd, even)])

    def run(self, features: np.ndarray) -> np.ndarray:
        if len(features) > 1:
            return super().run(features)
        binding, before, after = next(self._turns)
        if self._state is not before:  # the last call was not one of these
            for buffer, value in zip(before, self._state):
                buffer[...] = value
        self._features[...] = features
        self._graph.run_with_iobinding(binding)
        self._state = after
        return self._scores.copy()

    def _bound(self, before: list[np.ndarray], after: list[np.ndarray]) -> tuple[Any, list, list]:
        inputs = dict(zip(self._description.input_names, [self._features, *before]))
        return bound(self._graph, inputs, dict(zip(self._outputs, [self._scores, *after]))), before, after


class TwoCoreSession(StatefulSession):
    """A worker runs the graph. The caller makes features, decodes, and runs the first half when it is ahead."""

    def __init__(
        self, graph: onnxruntime.InferenceSession, description: ModelDescription, halves: Callable[[], LoadedSplit]
    ) -> None:
        super().__init__(graph, description)
        self._halves = halves

    def run_all(self, calls: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        calls = iter(calls)
        for number, features in enumerate(calls):
            if number < _CALLS_BEFORE_SPLITTING:
                yield self.run(features)
            else:
                yield from self._overlapped(itertools.chain([features], calls))

    def _overlapped(self, calls: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
        first, cut, second = self._halves()
        pending: deque[Future[np.ndarray]] = deque()
        with ThreadPoolExecutor(1) as worker:
            for features in calls:
                graph, inputs = self._graph, {FEATURES: features.copy()}  # the caller may reuse it
                if len(pending) > 1 and not pending[-2].done():  # otherwise the worker has time for both halves
                    graph, inputs = second, dict(zip(cut, first.run(cut, inputs)))
                pending.append(worker.submit(self._advance, graph, inputs))
                if len(pending) > _CALLS_AHEAD:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
