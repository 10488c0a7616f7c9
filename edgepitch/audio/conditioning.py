"""From a recording's mono samples to the model's: no DC offset, the model's rate, and an ending with no step."""

from __future__ import annotations

import functools
import math

import numpy as np

from edgepitch.audio.resampling import Resampler

_FLOAT32 = np.dtype(np.float32)
_SHORTEST_OPENING = 0.02
# A mean below this share of the signal's RMS may be a low note's leakage, and is left alone.
_SIGNIFICANT = 0.25
# So is one of a few steps of 16-bit audio, which is only the rounding of silence.
_SMALLEST = 1e-4


@functools.lru_cache(maxsize=8)
def _bell(length: int) -> np.ndarray:
    weights = np.hanning(length + 2)[1:-1]
    return weights / weights.sum()


def offset_of(samples: np.ndarray) -> float:
    """The DC offset of a short stretch, or 0 where none stands out."""
    weights = _bell(len(samples))
    mean = float((weights * samples).sum())
    if abs(mean) <= _SMALLEST:
        return 0.0
    return mean if abs(mean) > _SIGNIFICANT * math.sqrt((weights * (samples - mean) ** 2).sum()) else 0.0


class Conditioner:
    """Serves one recording, with the same output however that is cut into chunks.

    The offset is judged from the opening ``look_ahead`` seconds, which the first frame has to wait for anyway.
    """

    def __init__(self, sample_rate: int, model_rate: int, look_ahead: float) -> None:
        self._rates = sample_rate, model_rate
        self._resampler = None if sample_rate == model_rate else Resampler(sample_rate, model_rate)
        self._delay = self._resampler.delay if self._resampler else 0
        wait = max(look_ahead, _SHORTEST_OPENING)
        #: Seconds of audio past a frame's time that must be pushed before all of the frame's samples are out.
        self.latency = wait + self._delay / sample_rate
        self._edge = int(wait * sample_rate)
        # The last ``_edge`` samples, and any more that wait. Bytes cost a chunk a fraction of what joining arrays does.
        self._recent = bytearray()
        self._offset: float | None = None
        self._taken = self._returned = 0
        #: Samples pushed so far.
        self.length = 0

    def push(self, samples: np.ndarray, wanted: int = 0) -> np.ndarray | None:
        """The model's next samples; or ``None``, to save the work, until there would be ``wanted`` of them."""
        self._recent += samples.tobytes()
        self.length = length = self.length + len(samples)
        sample_rate, model_rate = self._rates
        if (length - self._delay) * model_rate < (self._returned + wanted) * sample_rate or length < self._edge:
            return None
        return self._converted(self._waiting())

    def finish(self, total: int) -> np.ndarray:
        """What brings the output to ``total`` samples, with the recording continued at its closing offset."""
        missing = total - self._returned
        if missing <= 0 or not self.length:
            return np.empty(0, _FLOAT32)
        waiting, (sample_rate, model_rate) = self._waiting(), self._rates
        closing = offset_of(np.frombuffer(self._recent[:], _FLOAT32))
        padding = np.full(math.ceil(missing * sample_rate / model_rate) + self._delay + 1, closing, _FLOAT32)
        return self._converted(np.concatenate((waiting, padding)))[:missing]

    def _waiting(self) -> np.ndarray:
        recent = self._recent
        samples = np.frombuffer(recent[len(recent) - 4 * (self.length - self._taken) :], _FLOAT32)
        del recent[: -4 * self._edge]
        self._taken = self.length
        if self._offset is None:
            self._offset = offset_of(samples[: self._edge])
        return samples

    def _converted(self, samples: np.ndarray) -> np.ndarray:
        if self._offset:
            samples = samples - np.float32(self._offset)
        if self._resampler:
            samples = self._resampler.push(samples)
        self._returned += len(samples)
        return samples
