"""The path from samples to pitch through a graph of features to scores, for every model and back end."""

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
        self.session = backend.session()
        self.decoder = decoder or Decoder(description)
        self._stopwatch = stopwatch
        self._new_rows: deque[slice] = deque()
        self._width = description.estimate_width
        self._decoded = 0
        self._total: int | None = None

    def push(self, samples: np.ndarray) -> list[Estimates]:
        """The frames that a live chunk makes final."""
        return list(self.feed((samples,)))

    def feed(self, blocks: Iterable[np.ndarray]) -> Iterator[Estimates]:
        """The frames that these blocks of samples make final."""
        return self._estimates(self.calls(blocks))

    def finish(self, total: int | None = None) -> Iterator[Estimates]:
        """The remaining frames, up to ``total`` in all if that is given."""
        yield from self._estimates(self.last_calls(total))
        yield from self.decoder.finish()

    def calls(self, blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """The first half of ``feed``: features to run on ``session``, whose scores go to ``decode`` in turn."""
        return self._calls(map(self._framer.push, blocks), last=False)

    def last_calls(self, total: int | None) -> Iterator[np.ndarray]:
        """The same for ``finish``, after which come the frames that ``decoder`` held back."""
        self._total = total = self._framer.estimates_due if total is None else total
        return self._calls([self._framer.finish(total)], last=True)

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
            return map(self.decode, self.session.run_all(calls))
        scores = watch.timed("network", self.session.run_all(watch.timed("front end", calls)))
        return watch.timed("decode", map(self.decode, scores))

    def decode(self, scores: np.ndarray) -> Estimates:
        scores = scores[self._new_rows.popleft()].reshape(-1, self._width)
        if self._total is not None:  # the last frame may give estimates past the end
            scores = scores[: self._total - self._decoded]
        self._decoded += len(scores)
        return self.decoder(scores)


def estimate(backend: Backend, samples: np.ndarray, decoder: Decoder | None = None) -> Estimates:
    """A whole recording at once."""
    pipeline = Pipeline(backend, decoder)
    parts = [Estimates(np.empty(0), np.empty(0, np.float32)), *pipeline.feed([samples]), *pipeline.finish()]
    return Estimates(*map(np.concatenate, zip(*parts)))
