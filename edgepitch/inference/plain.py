"""The path from samples to pitch through a plain graph, with the front end and the decoder on the host."""

from __future__ import annotations

import itertools
from collections import deque
from typing import Iterable, Iterator, Mapping, NamedTuple

import numpy as np

from edgepitch.description import SCORES, ModelDescription
from edgepitch.frontends import create_front_end
from edgepitch.inference.decoding import Decoder, Estimates
from edgepitch.inference.framing import Framer, batcher_for
from edgepitch.inference.runner import Outputs, Route
from edgepitch.inference.stopwatch import Stopwatch


class Call(NamedTuple):
    """One run of a plain graph: its features, and the rows of its scores that are not just context."""

    features: np.ndarray
    new_rows: slice


def features_of(description: ModelDescription, samples: np.ndarray) -> np.ndarray:
    """``[frames, *shape]`` for one recording at the model's rate."""
    framer = Framer(description.framing)
    return create_front_end(description)(np.concatenate((framer.push(samples), framer.finish(framer.estimates_due))))


def calls_for(description: ModelDescription, samples: np.ndarray, batch: int) -> list[Call]:
    """The calls that tracking would make for one recording, for a check that runs them more than once."""
    batcher, features = batcher_for(description, batch), features_of(description, samples)
    return [Call(np.array(call, order="C"), rows) for call, rows in (*batcher.push(features), *batcher.finish())]


class PlainPipeline:
    """One recording, as mono samples at the model's rate, to estimates on the model's grid.

    The stages are lazy, so memory is bounded and a runtime can overlap its work with theirs. Exhaust each iterator
    before the next call.
    """

    def __init__(self, route: Route, decoder: Decoder, stopwatch: Stopwatch | None = None) -> None:
        description = route.runner.signature.description
        self._framer = Framer(description.framing)
        self._front_end = create_front_end(description)
        self._span = max(route.batch, self._front_end.span)
        self._batcher = batcher_for(description, route.batch)
        self.session, self.decoder = route.runner.session(route.profiles), decoder
        self._stopwatch = stopwatch
        self._new_rows: deque[slice] = deque()
        self._width = description.estimate_width
        self._decoded = 0
        self._total: int | None = None

    @property
    def missing(self) -> int:
        """How many more samples the next frame needs."""
        return self._framer.missing

    def push(self, samples: np.ndarray) -> list[Estimates]:
        """The frames that a live chunk makes final."""
        return list(self.feed((samples,)))

    def feed(self, blocks: Iterable[np.ndarray]) -> Iterator[Estimates]:
        """The frames that these blocks of samples make final."""
        return self._estimates(self.calls(blocks))

    def finish(self, total: int) -> Iterator[Estimates]:
        """The remaining frames, up to ``total`` in all."""
        yield from self._estimates(self.last_calls(total))
        yield from self.decoder.finish()

    def calls(self, blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """The first half of ``feed``: features to run on ``session``, whose outputs go to ``decode`` in turn."""
        return self._calls(map(self._framer.push, blocks))

    def last_calls(self, total: int) -> Iterator[np.ndarray]:
        """The same for ``finish``, after which come the frames that ``decoder`` held back."""
        self._total = total
        yield from self._calls([self._framer.finish(total)])
        yield from self._noted(self._batcher.finish())

    def _calls(self, blocks_of_frames: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        for frames in blocks_of_frames:
            for start in range(0, len(frames), self._span):
                yield from self._noted(self._batcher.push(self._front_end(frames[start : start + self._span])))

    def _noted(self, calls: Iterable[tuple[np.ndarray, slice]]) -> Iterator[np.ndarray]:
        for call, new_rows in calls:
            self._new_rows.append(new_rows)
            yield call

    def _estimates(self, calls: Iterator[np.ndarray]) -> Iterator[Estimates]:
        watch = self._stopwatch
        if watch is None:
            return map(self.decode, self.session.run_all(calls))
        outputs = watch.timed("network", self.session.run_all(watch.timed("front end", calls)))
        return watch.timed("decode", map(self.decode, outputs))

    def decode(self, outputs: Outputs) -> Estimates:
        scores = outputs[SCORES][self._new_rows.popleft()].reshape(-1, self._width)
        if self._total is not None:  # the last frame may give estimates past the end
            scores = scores[: self._total - self._decoded]
        self._decoded += len(scores)
        return self.decoder(scores)


class PlainGroup:
    """A ``PlainPipeline`` for each recording, with calls joined where they can be. See ``StandaloneGroup``."""

    def __init__(self, route: Route) -> None:
        self._route = route
        self._pipelines: dict[int, PlainPipeline] = {}

    def start(self, row: int, decoder: Decoder) -> None:
        self._pipelines[row] = PlainPipeline(self._route, decoder)

    def missing(self, row: int) -> int:
        return self._pipelines[row].missing

    def feed(self, samples: Mapping[int, np.ndarray], totals: Mapping[int, int]) -> dict[int, list[Estimates]]:
        pipelines = self._pipelines
        calls_of_each = [
            itertools.chain(
                pipelines[row].calls([heard]), pipelines[row].last_calls(totals[row]) if row in totals else ()
            )
            for row, heard in samples.items()
        ]
        parts: dict[int, list[Estimates]] = {row: [] for row in samples}
        for turn in itertools.zip_longest(*calls_of_each):
            calls = {row: call for row, call in zip(samples, turn) if call is not None}
            for row, outputs in zip(calls, self._run(calls)):
                parts[row].append(pipelines[row].decode(outputs))
        for row in totals:
            parts[row] += pipelines[row].decoder.finish()
        return parts

    def _run(self, calls: dict[int, np.ndarray]) -> list[Outputs]:
        runner, batch = self._route.runner, self._route.batch
        sessions, features = [self._pipelines[row].session for row in calls], list(calls.values())
        if not runner.signature.description.is_frame_wise:
            return runner.run_together(sessions, features)
        frames = np.concatenate(features)
        outputs = sessions[0].run_all(frames[start : start + batch] for start in range(0, len(frames), batch))
        scores = np.concatenate([each[SCORES] for each in outputs])
        return [{SCORES: part} for part in np.split(scores, np.cumsum([*map(len, features[:-1])], dtype=int))]
