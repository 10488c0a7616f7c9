"""The path from samples to pitch where one graph does it all, for one recording and for many in step."""

from __future__ import annotations

import math
from typing import Callable, Iterable, Iterator, Sequence

import numpy as np

from edgepitch.inference.decoding import Decoder, Estimates
from edgepitch.inference.stopwatch import Stopwatch
from edgepitch.runtime.standalone import Standalone, Step, Timing

_SAMPLE_BYTES = 4


class _Lane:
    """One recording's samples that wait for a call, and its share of each call's results."""

    def __init__(self, timing: Timing, decoder: Decoder) -> None:
        self.decoder, self._timing = decoder, timing
        # Bytes cost a live chunk a fraction of what joining arrays does.
        self._pending = bytearray()
        self._heard = 0
        self._next = -timing.lag // timing.hop  # the frames before sample 0 are dropped
        self._total: float = math.inf

    @property
    def blocks(self) -> int:
        return len(self._pending) // (_SAMPLE_BYTES * self._timing.block)

    def hear(self, samples: np.ndarray) -> None:
        self._pending += samples.astype(np.float32, copy=False).tobytes()
        self._heard += len(samples)

    def end(self, total: int | None) -> None:
        """Add the silence that gives ``total`` frames in all, by default those that fall on the audio."""
        if total is None:
            total = 1 + self._heard // self._timing.hop if self._heard else 0
        self._total = total
        self.hear(np.zeros(max(0, self._timing.samples_for(total) - self._heard) if total else 0, np.float32))

    def take(self, samples: int) -> np.ndarray:
        taken = self._pending[: _SAMPLE_BYTES * samples]
        del self._pending[: _SAMPLE_BYTES * samples]
        return np.frombuffer(taken, np.float32)

    def estimates(self, step: Step, row: int) -> Estimates:
        first, count = self._next, step.frequency.shape[1]
        self._next += count
        whole = first >= 0 and self._next <= self._total
        wanted = row if whole else (row, slice(max(0, -first), int(max(0, min(count, self._total - first)))))
        if step.scores is None:
            return Estimates(step.frequency[wanted], step.confidence[wanted])
        return self.decoder(step.scores[wanted])


def _lengths(samples: int, longest: int) -> Iterator[int]:
    return (min(longest, samples - start) for start in range(0, samples, longest))


class StandalonePipeline:
    """As ``Pipeline``, on a standalone graph. The decoder is needed only for bounds or a Viterbi path."""

    def __init__(self, standalone: Standalone, decoder: Decoder, stopwatch: Stopwatch | None = None) -> None:
        self._lane = _Lane(standalone.timing, decoder)
        self._session = standalone.session(1, scores=not decoder.is_plain)
        self._block, self._longest = standalone.timing.block, standalone.longest_call(1)
        self._stopwatch = stopwatch

    def push(self, samples: np.ndarray) -> list[Estimates]:
        """As ``feed``, for a live chunk. Most complete one block or none, which is not worth lazy stages."""
        lane = self._lane
        lane.hear(samples)
        blocks = lane.blocks
        if blocks > 1:
            return list(self.feed([samples[:0]]))
        return [lane.estimates(self._session.run(lane.take(self._block)[None]), 0)] if blocks else []

    def feed(self, blocks: Iterable[np.ndarray]) -> Iterator[Estimates]:
        """The frames that these blocks of samples make final."""
        steps = self._session.run_all(self._calls(blocks))
        if self._stopwatch is None:
            return map(self._estimates, steps)
        return self._stopwatch.timed("decode", map(self._estimates, self._stopwatch.timed("network", steps)))

    def finish(self, total: int | None = None) -> Iterator[Estimates]:
        """The remaining frames, up to ``total`` in all if that is given."""
        self._lane.end(total)
        yield from self.feed([np.empty(0, np.float32)])
        yield from self._lane.decoder.finish()

    def _calls(self, blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        lane = self._lane
        for samples in blocks:
            lane.hear(samples)
            while whole := lane.blocks:
                yield lane.take(min(whole * self._block, self._longest))[None]

    def _estimates(self, step: Step) -> Estimates:
        return self._lane.estimates(step, 0)


class StandaloneGroup:
    """Recordings that advance in step, as the rows of each call.

    One that starts later first runs by itself, until it is level with the others. Its blocks then wait for theirs.
    """

    def __init__(self, standalone: Standalone, count: int, new_decoder: Callable[[], Decoder]) -> None:
        self._standalone, self._new_decoder = standalone, new_decoder
        self._lanes = [_Lane(standalone.timing, new_decoder()) for _ in range(count)]
        self._scores = not self._lanes[0].decoder.is_plain
        self._session = standalone.session(count, scores=self._scores)
        self._block = standalone.timing.block
        #: The state of each recording that is not yet in step.
        self._late: dict[int, np.ndarray] = {}

    def feed(self, rows: Sequence[np.ndarray]) -> list[list[Estimates]]:
        """Each recording's frames that its next samples make final."""
        for lane, samples in zip(self._lanes, rows):
            lane.hear(samples)
        parts: list[list[Estimates]] = [[] for _ in rows]
        held = [lane.blocks for lane in self._lanes]
        due = min((blocks for row, blocks in enumerate(held) if row not in self._late), default=max(held))
        for row in list(self._late):
            # It keeps as many blocks as the others are about to run, or one for their next call.
            kept = max(due, 1) if held[row] >= due else 0
            parts[row] += self._alone(row, held[row] - kept)
            if due and kept:
                self._session.set_state(row, self._late.pop(row))
        self._together(due, parts)
        return parts

    def finish(self, rows: Sequence[np.ndarray], totals: Sequence[int]) -> list[list[Estimates]]:
        """The remaining frames of recordings that end with these samples, up to each one's total."""
        for lane, samples, total in zip(self._lanes, rows, totals):
            lane.hear(samples)
            lane.end(total)
        while self._late:
            self._session.set_state(*self._late.popitem())
        parts: list[list[Estimates]] = [[] for _ in rows]
        self._together(max(lane.blocks for lane in self._lanes), parts)
        return [found + lane.decoder.finish() for found, lane in zip(parts, self._lanes)]

    def restart(self, row: int, samples: np.ndarray, total: int) -> list[Estimates]:
        """End one recording as ``finish`` would, and begin another in its place."""
        lane = self._lanes[row]
        lane.hear(samples)
        lane.end(total)
        if row not in self._late:
            self._late[row] = self._session.state(row)
        parts = self._alone(row, lane.blocks) + lane.decoder.finish()
        self._lanes[row] = _Lane(self._standalone.timing, self._new_decoder())
        self._late[row] = np.zeros(self._standalone.state_size, np.float32)
        return parts

    def _together(self, blocks: int, parts: list[list[Estimates]]) -> None:
        in_step = [(row, lane) for row, lane in enumerate(self._lanes) if row not in self._late] if blocks else []

        def call(length: int) -> np.ndarray:
            audio = np.zeros((len(self._lanes), length), np.float32)
            for row, lane in in_step:
                samples = lane.take(length)
                audio[row, : len(samples)] = samples
            return audio

        lengths = _lengths(blocks * self._block, self._standalone.longest_call(len(self._lanes)))
        for step in self._session.run_all(map(call, lengths)):
            for row, lane in in_step:
                parts[row].append(lane.estimates(step, row))

    def _alone(self, row: int, blocks: int) -> list[Estimates]:
        if blocks <= 0:
            return []
        lane, session = self._lanes[row], self._standalone.session(1, scores=self._scores)
        session.set_state(0, self._late[row])
        calls = (lane.take(length)[None] for length in _lengths(blocks * self._block, self._standalone.longest_call(1)))
        parts = [lane.estimates(step, 0) for step in session.run_all(calls)]
        self._late[row] = session.state(0)
        return parts
