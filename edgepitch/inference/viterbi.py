"""The most likely path through a network's scores, in time linear in the number of bins.

A move costs in proportion to its distance. The best way into every bin is then two running maxima, and best paths
never cross: once those into the lowest and highest bins meet, all earlier frames are decided and can be let go.
"""

from __future__ import annotations

import numpy as np

from edgepitch.description import ModelDescription
from edgepitch.inference.decoding import Decoder, Estimates

#: The speed of pitch change that is 1/e as likely as none: a semitone in 10 ms.
CENTS_PER_SECOND = 10_000
#: Paths need not meet, as in digital silence. Past this many undecided frames, the best so far decides the older half.
LONGEST_WAIT = 2000


class ViterbiDecoder(Decoder):
    """Returns each frame once its bin is decided, and the remainder from ``finish``."""

    def __init__(self, description: ModelDescription, fmin: float | None = None, fmax: float | None = None) -> None:
        super().__init__(description, fmin, fmax)
        self.is_plain = False
        step_cost = description.bins.cents / (CENTS_PER_SECOND * description.hop_seconds)
        self._ramp = step_cost * np.arange(self._candidates.stop - self._candidates.start)
        self._arriving = np.zeros_like(self._ramp)
        self._scores = np.empty((0, description.estimate_width), np.float32)
        #: For each undecided frame, the log likelihood of the best path that ends in each bin.
        self._totals: list[np.ndarray] = []
        self._next_search = 0

    def __call__(self, scores: np.ndarray) -> Estimates:
        self._advance(scores)
        waiting = len(self._totals)
        if waiting <= self._next_search:
            return self._release([])
        path = self._agreed_path()
        if waiting - len(path) > LONGEST_WAIT:
            path = self._best_path()[: -LONGEST_WAIT // 2]
        # Searching again only when the backlog has doubled keeps the cost per frame constant.
        self._next_search = min(2 * (waiting - len(path)), LONGEST_WAIT)
        return self._release(path)

    def finish(self) -> list[Estimates]:
        return [self._release(self._best_path())] if self._totals else []

    def _advance(self, scores: np.ndarray) -> None:
        self._scores = np.concatenate((self._scores, scores))
        ramp = self._ramp
        for row in self._evidence(scores[:, self._candidates]):
            total = self._arriving + row
            self._totals.append(total)
            from_below = np.maximum.accumulate(total + ramp) - ramp
            from_above = np.maximum.accumulate((total - ramp)[::-1])[::-1] + ramp
            self._arriving = np.maximum(from_below, from_above)

    def _source(self, frame: int, target: int) -> int:
        """The bin of this frame on the best path into a bin of the next."""
        return int((self._totals[frame] - np.abs(self._ramp - self._ramp[target])).argmax())

    def _path_to(self, last_frame: int, last_bin: int) -> list[int]:
        path = [last_bin]
        for frame in reversed(range(last_frame)):
            path.append(self._source(frame, path[-1]))
        return path[::-1]

    def _best_path(self) -> list[int]:
        return self._path_to(len(self._totals) - 1, int(self._totals[-1].argmax()))

    def _agreed_path(self) -> list[int]:
        """The start that every best path shares, whatever comes next."""
        low, high = 0, len(self._ramp) - 1
        for frame in reversed(range(len(self._totals))):
            low, high = self._source(frame, low), self._source(frame, high)
            if low == high:
                return self._path_to(frame, low)
        return []

    def _release(self, path: list[int]) -> Estimates:
        decided, self._scores = self._scores[: len(path)], self._scores[len(path) :]
        del self._totals[: len(path)]
        return self.around(decided, np.array(path, int) + self._candidates.start)
