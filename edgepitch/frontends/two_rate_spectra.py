"""``narrow_spectra``, followed by one spectrum of the treble at the full rate.

High pitches are resolved by a short window, so the upper half of the band costs only one small FFT.
"""

from __future__ import annotations

from typing import Sequence

import numpy as np

from edgepitch.frontends.narrow_spectra import NarrowSpectra
from edgepitch.frontends.spectra import Transform


class TwoRateSpectra(NarrowSpectra):
    def __init__(
        self, stride: int, windows: Sequence[Sequence[int]], release_db: Sequence[float], treble: Sequence[int]
    ) -> None:
        """``treble`` is (start in the full-rate frame, length, bins kept, the first of them)."""
        super().__init__(stride, windows, release_db)
        start, length, bins, first_bin = treble
        self._treble = Transform([start], length, bins, self._bins, first_bin)
        self._bins += bins

    def _fill(self, features: np.ndarray, frames: np.ndarray) -> np.ndarray:
        self._treble.fill(features, frames)
        return super()._fill(features, frames)


FRONT_END = TwoRateSpectra
