"""The user's frame grid, in exact arithmetic, and reading a contour between its frames."""

from __future__ import annotations

import functools
import math
import numbers
from fractions import Fraction

import numpy as np

from edgepitch.description import Framing
from edgepitch.errors import EdgepitchError
from edgepitch.inference.decoding import Estimates

DEFAULT_HOP = 0.01
MIN_HOP, MAX_HOP = 0.0001, 10.0

# Recovers the ratio that a float stands for, such as 256 / 22050.
_LARGEST_DENOMINATOR = 10**7
# Neighbouring frames more than three semitones apart belong to different notes.
_JUMP = 2 ** (3 / 12)


def exact_hop(hop: float, hop_samples: int | None, sample_rate: int) -> Fraction:
    """The hop in seconds."""
    if hop_samples is not None:
        if hop != DEFAULT_HOP:
            raise EdgepitchError("The hop is given both in seconds and in samples. Give one of them.")
        if not (isinstance(hop_samples, numbers.Integral) and 1 <= hop_samples <= MAX_HOP * sample_rate):
            raise EdgepitchError(
                f"The hop is {hop_samples!r} samples. Give a whole number from 1 to {MAX_HOP * sample_rate:.0f}."
            )
        return Fraction(int(hop_samples), sample_rate)
    check_hop(hop)
    return _as_ratio(float(hop))


@functools.lru_cache(maxsize=8)
def _as_ratio(hop: float) -> Fraction:
    return Fraction(hop).limit_denominator(_LARGEST_DENOMINATOR)


def check_hop(hop: float) -> None:
    """Refuse a hop that is not a usable number of seconds."""
    if not (isinstance(hop, numbers.Real) and MIN_HOP <= float(hop) <= MAX_HOP):
        raise EdgepitchError(
            f"The hop is {hop!r} seconds. Give {MIN_HOP:g} to {MAX_HOP:g}, such as {DEFAULT_HOP}; "
            "for a hop in samples, use hop_samples (--hop-samples)."
        )


def read_between(
    frames: Estimates, voiced: np.ndarray, left: np.ndarray, fraction: np.ndarray
) -> tuple[Estimates, np.ndarray]:
    """The contour and its voicing at ``fraction`` of the way from frames ``left`` to the next.

    Pitch is interpolated in log frequency. Across a jump or a voicing edge, the nearer frame stands as it is.
    """
    right = np.minimum(left + 1, len(voiced) - 1)
    nearer = np.where(fraction > 0.5, right, left)
    start, end = frames.frequency[left], frames.frequency[right]
    low, high = np.minimum(start, end), np.maximum(start, end)
    smooth = (voiced[left] == voiced[right]) & (high < low * _JUMP)
    frequency = np.where(smooth, (start * (end / start) ** fraction).clip(low, high), frames.frequency[nearer])
    first, last = frames.confidence[left], frames.confidence[right]
    confidence = np.where(smooth, first + (last - first) * fraction, frames.confidence[nearer])
    return Estimates(frequency, confidence.astype(np.float32)), voiced[nearer]


class Regridder:
    """Moves estimates, as they arrive, from the model's grid to frames at ``i * hop``."""

    def __init__(self, framing: Framing, hop: Fraction, threshold: float) -> None:
        self._hop, self._model_hop = hop, Fraction(framing.hop, framing.sample_rate)
        # Frame i lies at model frame i * step / per.
        self._step, self._per = (hop / self._model_hop).as_integer_ratio()
        #: The longest that a frame waits, in seconds, for the model frame after it.
        self.delay = float(self._model_hop * Fraction(self._per - 1, self._per))
        self._threshold = threshold
        self._previous: Estimates | None = None
        self._received = 0
        self._returned = 0
        self._total: float = math.inf

    def end_at(self, duration: Fraction) -> int:
        """Fix the number of frames, and return how many model frames they need."""
        if not duration:
            return 0
        last = duration // self._hop
        self._total = last + 1
        return 1 + max(duration // self._model_hop, math.ceil(last * self._hop / self._model_hop))

    def push(self, frames: Estimates) -> Estimates:
        first = self._received
        self._received += len(frames.frequency)
        if self._received == first:
            return frames
        if self._step == self._per:
            if self._received <= self._total:
                return frames
            wanted = max(0, int(self._total) - first)
            return Estimates(frames.frequency[:wanted], frames.confidence[:wanted])
        if self._previous is not None:
            frames = Estimates(*map(np.concatenate, zip(self._previous, frames)))
            first -= 1
        self._previous = Estimates(frames.frequency[-1:], frames.confidence[-1:])
        ready = int(min((self._received - 1) * self._per // self._step + 1, self._total))
        start = self._returned * self._step - first * self._per
        left, remainder = np.divmod(start + np.arange(ready - self._returned) * self._step, self._per)
        self._returned = ready
        return read_between(frames, frames.confidence >= self._threshold, left, remainder / self._per)[0]


def frame_spacing(time: np.ndarray) -> float:
    """The mean seconds between frames at these times, or the default hop if there are fewer than two."""
    return float(time[-1] - time[0]) / (len(time) - 1) if len(time) > 1 else DEFAULT_HOP
