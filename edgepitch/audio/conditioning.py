"""From a recording's mono samples to the model's: no DC offset, the model's rate, and an ending with no step."""

from __future__ import annotations

import functools
import math

import numpy as np

from edgepitch.audio.resampling import Resampler

_SHORTEST_OPENING = 0.02
# A mean below this share of the signal's RMS may be a low note's leakage, and is left alone.
_SIGNIFICANT = 0.25
# So is one of a few steps of 16-bit audio, which is only the rounding of silence.
_SMALLEST = 1e-4


@functools.lru_cache(maxsize=8)
def _bell(length: int) -> np.ndarray:
    weights = np.hanning(length + 2)[1:-1]
    return weights / weights.sum()


def offset_of(samples: np.ndarray) -> np.float32:
    """The DC offset of a short stretch, or 0 where none stands out."""
    weights = _bell(len(samples))
    mean = (weights * samples).sum()
    variance = (weights * (samples - mean) ** 2).sum()
    return np.float32(mean if abs(mean) > max(_SIGNIFICANT * math.sqrt(variance), _SMALLEST) else 0)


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
        # Bytes cost a live chunk a fraction of what joining arrays does.
        self._recent = bytearray()
        self._offset: np.float32 | None = None
        self._returned = 0
        #: Samples pushed so far.
        self.length = 0

    def push(self, samples: np.ndarray) -> np.ndarray:
        self.length += len(samples)
        if self._offset is None:
            samples, self._recent = np.concatenate((self._edge_samples(), samples)), bytearray()
            if len(samples) >= self._edge:
                self._offset = offset_of(samples[: self._edge])
        self._recent += samples[-self._edge :].tobytes()
        del self._recent[: -self._edge * samples.itemsize]
        if self._offset is None:
            return samples[:0]
        return self._converted(samples)

    def finish(self, total: int) -> np.ndarray:
        """What brings the output to ``total`` samples, with the recording continued at its closing offset."""
        missing = total - self._returned
        recent = self._edge_samples()
        waiting = recent[:0]
        if missing <= 0 or not self.length:
            return waiting
        if self._offset is None:
            self._offset, waiting = offset_of(recent), recent
        sample_rate, model_rate = self._rates
        padding = np.full(math.ceil(missing * sample_rate / model_rate) + self._delay + 1, offset_of(recent))
        return self._converted(np.concatenate((waiting, padding)))[:missing]

    def _edge_samples(self) -> np.ndarray:
        return np.frombuffer(bytes(self._recent), np.float32)

    def _converted(self, samples: np.ndarray) -> np.ndarray:
        if self._offset:
            samples = samples - self._offset
        if self._resampler:
            samples = self._resampler.push(samples)
        self._returned += len(samples)
        return samples
