"""Compressed magnitude spectra at several window lengths, relative to the recent level.

A row holds each spectrum's bins in turn, then two levels in units of 40 dB: the frame's own and its recent peak,
both relative to a slowly falling peak. Nothing in it depends on the recording's gain or on a DC offset.
"""

from __future__ import annotations

import math
from typing import Sequence

import numpy as np

from edgepitch.frontends import FrontEnd

#: A periodic Hann window confines a DC offset to the bins below this one.
FIRST_BIN = 2
LEVELS = 2

_NEPERS_PER_DB = math.log(10) / 10
_LOWEST_LEVEL = -1.5
_SILENCE = 1e-24
# An offset leaves rounding noise in every bin, which must not be raised to full scale when nothing else sounds.
_DC_LEAK = 1e-6


class Spectra(FrontEnd):
    def __init__(self, windows: Sequence[Sequence[int]], release_db: Sequence[float]) -> None:
        """Each window is (start in the frame, length, bins kept); the two peaks fall by ``release_db`` a frame."""
        self._windows = []
        self._bins = 0
        for start, length, bins in windows:
            taper = np.hanning(length + 1)[:-1].astype(np.float32)
            self._windows.append((slice(start, start + length), taper, slice(self._bins, self._bins + bins)))
            self._bins += bins
        self._release = np.array(release_db) * _NEPERS_PER_DB
        self._peaks = np.full(2, math.log(_SILENCE))

    def __call__(self, frames: np.ndarray) -> np.ndarray:
        features = np.empty((len(frames), self._bins + LEVELS), np.float32)
        magnitudes = features[:, : self._bins]
        for samples, taper, columns in self._windows:
            # Without a norm, numpy computes in double precision, at twice the cost.
            spectrum = np.fft.rfft(frames[:, samples] * taper, norm="forward")
            np.abs(spectrum[:, FIRST_BIN : FIRST_BIN + columns.stop - columns.start], out=features[:, columns])
        energy = np.einsum("ij,ij->i", magnitudes, magnitudes).astype(np.float64)[:, None]
        level = np.log(energy + _SILENCE)
        peaks = self._falling_peaks(np.log(energy + _DC_LEAK * spectrum[:, :1].real.astype(float) ** 2 + _SILENCE))
        recent, lasting = peaks[:, :1], peaks[:, 1:]
        magnitudes *= np.exp(-0.5 * recent).astype(np.float32)
        np.sqrt(magnitudes, out=magnitudes)
        relative = np.concatenate((level, recent), axis=1) - lasting
        np.maximum(relative / (40 * _NEPERS_PER_DB), _LOWEST_LEVEL, out=features[:, self._bins :])
        return features

    def _falling_peaks(self, level: np.ndarray) -> np.ndarray:
        fallen = np.arange(1, len(level) + 1)[:, None] * self._release
        peaks = np.maximum(np.maximum.accumulate(level + fallen), self._peaks) - fallen
        self._peaks = peaks[-1]
        return peaks


FRONT_END = Spectra
