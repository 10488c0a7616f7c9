"""A standalone file on ONNX Runtime's CPU provider."""

from __future__ import annotations

import functools
from pathlib import Path
from typing import Any

import numpy as np

from edgepitch.description import SCORES
from edgepitch.errors import EdgepitchError
from edgepitch.runtime.cpu.loading import bound, load_graph
from edgepitch.runtime.model_file import read_description
from edgepitch.runtime.standalone import (
    AUDIO,
    CONFIDENCE,
    FREQUENCY,
    NEXT_STATE,
    SAMPLES,
    STATE,
    STREAMS,
    Standalone,
    Step,
    StreamSession,
    read_state_size,
)

_LIVE_GRAPHS_KEPT = 4


class OnnxStandalone(Standalone):
    """Loads the file once for calls of any size, and once more for each number of streams that takes single blocks.

    With its sizes fixed, ONNX Runtime works out all shapes and indices as it loads, and plans its memory once.
    """

    def __init__(self, path: Path, batch: int, threads: int = 1) -> None:
        super().__init__(read_description(path), read_state_size(path), batch)
        # Read now, since the file may be replaced or removed before a stream starts.
        self._load = functools.partial(load_graph, path.read_bytes(), path, [AUDIO, STATE], threads)
        self._path = path
        self.live_graph = functools.lru_cache(maxsize=_LIVE_GRAPHS_KEPT)(self._live_graph)

    @functools.cached_property
    def graph(self) -> Any:
        return self._checked(self._load(plan_memory=False))

    def _live_graph(self, streams: int) -> Any:
        return self._checked(self._load(sizes={STREAMS: streams, SAMPLES: self.timing.block}))

    def _checked(self, graph: Any) -> Any:
        if {node.name: node.shape for node in graph.get_inputs()}[STATE][1:] != [self.state_size]:
            raise EdgepitchError(f"The graph in {self._path} does not have its state_size. Export the model again.")
        return graph

    def session(self, streams: int, *, scores: bool = False) -> StreamSession:
        return _OnnxStreams(self, streams, scores)


class _OnnxStreams(StreamSession):
    """Runs a single block on buffers that are bound once. Each call reads one state buffer and writes the other."""

    def __init__(self, standalone: OnnxStandalone, streams: int, scores: bool) -> None:
        self._standalone = standalone
        frames = standalone.timing.block // standalone.timing.hop
        shapes: dict[str, tuple[int, ...]] = {FREQUENCY: (streams, frames), CONFIDENCE: (streams, frames)}
        if scores:
            shapes[SCORES] = (streams, frames, standalone.description.estimate_width)
        self._results = {name: np.zeros(shape, np.float32) for name, shape in shapes.items()}
        self._audio = np.zeros((streams, standalone.timing.block), np.float32)
        self._states = np.zeros((2, streams, standalone.state_size), np.float32)
        self._turn = 0

    @functools.cached_property
    def _live(self) -> tuple[Any, list[Any]]:
        graph = self._standalone.live_graph(len(self._audio))
        return graph, [
            bound(graph, {AUDIO: self._audio, STATE: before}, {**self._results, NEXT_STATE: after})
            for before, after in (self._states, self._states[::-1])
        ]

    def run(self, audio: np.ndarray) -> Step:
        if audio.shape != self._audio.shape:
            inputs = {AUDIO: np.ascontiguousarray(audio), STATE: self._states[self._turn]}
            *results, self._states[self._turn] = self._standalone.graph.run([*self._results, NEXT_STATE], inputs)
            return Step(*results)
        graph, bindings = self._live
        self._audio[...] = audio
        graph.run_with_iobinding(bindings[self._turn])
        self._turn ^= 1
        return Step(*map(np.ndarray.copy, self._results.values()))

    def state(self, stream: int) -> np.ndarray:
        return self._states[self._turn, stream].copy()

    def set_state(self, stream: int, state: np.ndarray) -> None:
        self._states[self._turn, stream] = state
