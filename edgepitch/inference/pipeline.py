"""The one path from samples to pitch, for files and streams and for every model and back end."""

from __future__ import annotations

from collections import deque
from typing import Iterable, Iterator

import numpy as np

from edgepitch.frontends import create_front_end
from edgepitch.inference.decoding import Decoder, Estimates
from edgepitch.inference.framing import Batcher, Framer
from edgepitch.inference.stopwatch import Stopwatch
from edgepitch.runtime.backend import Backend

# glibc hands freed memory back to the kernel in pieces larger than any it has freed before, and then every batch pays
# for page faults. Freeing one large block, never touched, stops that.
np.empty(8 << 20, np.uint8)


class Pipeline:
    """One recording, as mono samples at the model's rate, to estimates on the model's grid.

    The stages are lazy, so memory is bounded and a back end can overlap its work with theirs. Exhaust each iterator
    before the next call.
    """

    def __init__(self, backend: Backend, decoder: Decoder | None = None, stopwatch: Stopwatch | None = None) -> None:
        description = backend.description
        self._framer = Framer(description.framing)
        self._front_end = create_front_end(description)
        self._span = max(backend.batch, self._front_end.span)
        self._batcher = Batcher(description.context, backend.batch)
        self._session = backend.session()
        self._decoder = decoder or Decoder(description)
        self._stopwatch = stopwatch
        self._new_rows: deque[slice] = deque()
        self._width = description.estimate_width
        self._decoded = 0
        self._total: int | None = None

    def feed(self, blocks: Iterable[np.ndarray]) -> Iterator[Estimates]:
        """The frames that these blocks of samples make final."""
        return self._estimates(self._calls(map(self._framer.push, blocks), last=False))

    def finish(self, total: int | None = None) -> Iterator[Estimates]:
        """The remaining frames, up to ``total`` in all if that is given."""
        total = self._framer.estimates_due if total is None else total
        self._total = total
        yield from self._estimates(self._calls([self._framer.finish(total)], last=True))
        if (held_back := self._decoder.finish()) is not None:
            yield held_back

    def _calls(self, blocks_of_frames: Iterable[np.ndarray], last: bool) -> Iterator[np.ndarray]:
        for frames in blocks_of_frames:
            for start in range(0, len(frames), self._span):
                yield from self._noted(self._batcher.push(self._front_end(frames[start : start + self._span])))
        if last:
            yield from self._noted(self._batcher.finish())

    def _noted(self, calls: Iterable[tuple[np.ndarray, slice]]) -> Iterator[np.ndarray]:
        for call, new_rows in calls:
            self._new_rows.append(new_rows)
            yield call

    def _estimates(self, calls: Iterator[np.ndarray]) -> Iterator[Estimates]:
        watch = self._stopwatch
        if watch is None:
            return map(self._decode, self._session.run_all(calls))
        scores = watch.timed("network", self._session.run_all(watch.timed("front end", calls)))
        return watch.timed("decode", map(self._decode, scores))

    def _decode(self, scores: np.ndarray) -> Estimates:
        scores = scores[self._new_rows.popleft()].reshape(-1, self._width)
        if self._total is not None:  # the last frame may give estimates past the end
            scores = scores[: self._total - self._decoded]
        self._decoded += len(scores)
        return self._decoder(scores)


def estimate(backend: Backend, samples: np.ndarray, decoder: Decoder | None = None) -> Estimates:
    """A whole recording at once."""
    pipeline = Pipeline(backend, decoder)
    parts = [Estimates(np.empty(0), np.empty(0, np.float32)), *pipeline.feed([samples]), *pipeline.finish()]
    return Estimates(*map(np.concatenate, zip(*parts)))
