"""The path from samples to pitch where one graph does it all, for one recording and for many that share calls."""

from __future__ import annotations

import math
from typing import Iterable, Iterator, Mapping

import numpy as np

from edgepitch.description import SCORES
from edgepitch.inference.decoding import Decoder, Estimates
from edgepitch.inference.runner import Outputs, Route
from edgepitch.inference.stopwatch import Stopwatch
from edgepitch.model_files.signatures import CONFIDENCE, FREQUENCY, Timing

_FLOAT32 = np.dtype(np.float32)
_NO_SAMPLES = np.empty(0, _FLOAT32)


class _BlockQueue:
    """One recording's samples that wait for a call, and its share of each call's outputs."""

    def __init__(self, timing: Timing, decoder: Decoder) -> None:
        self.decoder, self._timing = decoder, timing
        # Bytes cost a live chunk a fraction of what joining arrays does.
        self._pending = bytearray()
        self.waiting = 0
        self._next = -timing.lag // timing.hop  # the frames before sample 0 are dropped
        self._total: float = math.inf

    def hear(self, samples: np.ndarray) -> None:
        self._pending += samples.tobytes()
        self.waiting += len(samples)

    def end(self, total: int) -> None:
        """Add the silence that gives ``total`` frames in all, and drop any samples beyond that."""
        self._total = total
        taken = self._next * self._timing.hop + self._timing.lag
        wanted = max(0, self._timing.samples_for(total) - taken) if total else 0
        self._pending, self.waiting = self._pending[: 4 * wanted].ljust(4 * wanted, b"\0"), wanted

    def take(self, samples: int) -> bytearray:
        taken = self._pending[: 4 * samples]
        del self._pending[: 4 * samples]
        self.waiting -= samples
        return taken

    def estimates(self, outputs: Outputs, row: int) -> Estimates:
        frequency, first = outputs[FREQUENCY], self._next
        self._next = end = first + frequency.shape[1]
        whole = first >= 0 and end <= self._total
        wanted = row if whole else (row, slice(max(0, -first), int(max(0, min(end, self._total) - first))))
        if self.decoder.is_plain:
            return Estimates(frequency[wanted], outputs[CONFIDENCE][wanted])
        return self.decoder(outputs[SCORES][wanted])


class StandalonePipeline:
    """As ``PlainPipeline``, on a standalone graph. The decoder is used only if the graph's own will not do."""

    def __init__(self, route: Route, decoder: Decoder, stopwatch: Stopwatch | None = None) -> None:
        timing = Timing.of(route.runner.signature.description)
        self._queue = _BlockQueue(timing, decoder)
        self._session = route.runner.session(route.profiles, scores=not decoder.is_plain)
        self._block, self._longest = timing.block, route.profiles[-1].greatest[1]
        self._stopwatch = stopwatch
        #: How many more samples the next call needs.
        self.missing = timing.block

    def push(self, samples: np.ndarray) -> list[Estimates]:
        """As ``feed``, for a live chunk. Most are one whole block, which is not worth a queue or lazy stages."""
        if len(samples) == self.missing == self._block:
            return [self._queue.estimates(self._session.run(samples[None]), 0)]
        self._queue.hear(samples)
        parts = [self._estimates(self._session.run(audio)) for audio in self._calls([_NO_SAMPLES])]
        self.missing = self._block - self._queue.waiting
        return parts

    def feed(self, blocks: Iterable[np.ndarray]) -> Iterator[Estimates]:
        """The frames that these blocks of samples make final."""
        outputs = self._session.run_all(self._calls(blocks))
        if self._stopwatch is None:
            return map(self._estimates, outputs)
        return self._stopwatch.timed("decode", map(self._estimates, self._stopwatch.timed("network", outputs)))

    def finish(self, total: int) -> Iterator[Estimates]:
        """The remaining frames, up to ``total`` in all."""
        self._queue.end(total)
        yield from self.feed([_NO_SAMPLES])
        yield from self._queue.decoder.finish()

    def _calls(self, blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        queue = self._queue
        for samples in blocks:
            queue.hear(samples)
            while whole := queue.waiting // self._block * self._block:
                yield np.frombuffer(queue.take(min(whole, self._longest)), _FLOAT32)[None]

    def _estimates(self, outputs: Outputs) -> Estimates:
        return self._queue.estimates(outputs, 0)


class StandaloneGroup:
    """Recordings as the rows of a session. Those with a block ready share a call, and none waits for another."""

    def __init__(self, route: Route, *, scores: bool) -> None:
        """``scores`` is needed for any decoder that is not plain."""
        self._timing, self._streams = Timing.of(route.runner.signature.description), route.streams
        self._session = route.runner.session(route.profiles, route.streams, scores=scores)
        self._longest = route.profiles[-1].greatest[1]
        self._queues: dict[int, _BlockQueue] = {}

    def start(self, row: int, decoder: Decoder) -> None:
        """Begin a recording in a row, in place of any that was there."""
        if row in self._queues:
            self._session.reset(row)
        self._queues[row] = _BlockQueue(self._timing, decoder)

    def missing(self, row: int) -> int:
        """How many more samples a recording needs for its next call."""
        return self._timing.block - self._queues[row].waiting

    def feed(self, samples: Mapping[int, np.ndarray], totals: Mapping[int, int]) -> dict[int, list[Estimates]]:
        """The frames that these rows' next samples make final. Those in ``totals`` end there, with so many frames."""
        queues, block = self._queues, self._timing.block
        for row, heard in samples.items():
            queues[row].hear(heard)
        for row, total in totals.items():
            queues[row].end(total)
        parts: dict[int, list[Estimates]] = {row: [] for row in sorted(samples)}
        while rows := [row for row in parts if queues[row].waiting >= block]:
            ready = [queues[row] for row in rows]
            calls = self._calls(ready, min(queue.waiting for queue in ready) // block * block)
            for outputs in self._session.run_all(calls, None if len(rows) == self._streams else rows):
                for place, (row, queue) in enumerate(zip(rows, ready)):
                    parts[row].append(queue.estimates(outputs, place))
        for row in totals:
            parts[row] += queues[row].decoder.finish()
        return parts

    def _calls(self, queues: list[_BlockQueue], samples: int) -> Iterator[np.ndarray]:
        for start in range(0, samples, self._longest):
            length = min(self._longest, samples - start)
            yield np.frombuffer(b"".join([queue.take(length) for queue in queues]), _FLOAT32).reshape(-1, length)
