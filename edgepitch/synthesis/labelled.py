"""Audio together with its true pitch."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

_LARGEST_GLIDE_OCTAVES = 0.25


@dataclass(frozen=True)
class LabelledAudio:
    """Mono float32 samples, and the pitch ``hz`` at each ``time``: 0 where unvoiced, NaN where unknown."""

    samples: np.ndarray
    sample_rate: int
    time: np.ndarray
    hz: np.ndarray

    @property
    def duration(self) -> float:
        return len(self.samples) / self.sample_rate

    def hz_at(self, times: np.ndarray) -> np.ndarray:
        """The labels at other times: interpolated in log frequency along a smooth run, else the nearest."""
        position = np.interp(times, self.time, np.arange(len(self.time)))
        before = position.astype(int)
        after = np.minimum(before + 1, len(self.time) - 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            glide = np.log2(self.hz[after] / self.hz[before])
            between = self.hz[before] * np.exp2(glide * (position - before))
            return np.where(np.abs(glide) < _LARGEST_GLIDE_OCTAVES, between, self.hz[np.rint(position).astype(int)])
