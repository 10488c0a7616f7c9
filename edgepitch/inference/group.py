"""Many recordings through a graph of features to scores, with their calls made together."""

from __future__ import annotations

import itertools
from typing import Callable, Iterable, Sequence

import numpy as np

from edgepitch.inference.decoding import Decoder, Estimates
from edgepitch.inference.pipeline import Pipeline
from edgepitch.runtime.backend import Backend


class PipelineGroup:
    """A ``Pipeline`` for each recording. The methods are those of ``StandaloneGroup``."""

    def __init__(self, backend: Backend, count: int, new_decoder: Callable[[], Decoder]) -> None:
        self._backend, self._new_decoder = backend, new_decoder
        self._pipelines = [Pipeline(backend, new_decoder()) for _ in range(count)]

    def feed(self, rows: Sequence[np.ndarray]) -> list[list[Estimates]]:
        return self._run(pipeline.calls([samples]) for pipeline, samples in zip(self._pipelines, rows))

    def finish(self, rows: Sequence[np.ndarray], totals: Sequence[int]) -> list[list[Estimates]]:
        heard = self.feed(rows)
        last = self._run(pipeline.last_calls(total) for pipeline, total in zip(self._pipelines, totals))
        return [
            [*first, *rest, *pipeline.decoder.finish()] for first, rest, pipeline in zip(heard, last, self._pipelines)
        ]

    def restart(self, row: int, samples: np.ndarray, total: int) -> list[Estimates]:
        pipeline, self._pipelines[row] = self._pipelines[row], Pipeline(self._backend, self._new_decoder())
        return [*pipeline.feed([samples]), *pipeline.finish(total)]

    def _run(self, calls_of_each: Iterable[Iterable[np.ndarray]]) -> list[list[Estimates]]:
        parts: list[list[Estimates]] = [[] for _ in self._pipelines]
        for turn in itertools.zip_longest(*calls_of_each):
            calls = {row: call for row, call in enumerate(turn) if call is not None}
            sessions = [self._pipelines[row].session for row in calls]
            for row, scores in zip(calls, self._backend.run_together(sessions, list(calls.values()))):
                parts[row].append(self._pipelines[row].decode(scores))
        return parts
