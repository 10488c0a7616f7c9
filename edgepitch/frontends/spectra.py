"""Compressed magnitude spectra at several window lengths, relative to the recent level.

A row holds each spectrum's bins in turn, then two levels in units of 40 dB: the frame's own and its recent peak,
both relative to a slowly falling peak. Nothing in it depends on the recording's gain or on a DC offset.
"""

from __future__ import annotations

import functools
import itertools
from typing import Sequence

import numpy as np

from edgepitch.frontends import FrontEnd

#: A periodic Hann window confines a DC offset to the bins below this one.
FIRST_BIN = 2
LEVELS = 2

LOWEST_LEVEL = 1e-6
SILENCE = 1e-24
# An offset leaves rounding noise in every bin, which must not be raised to full scale when nothing else sounds.
DC_LEAK = 1e-6


@functools.lru_cache(maxsize=None)
def _hann(length: int) -> np.ndarray:
    return np.hanning(length + 1)[:-1].astype(np.float32)


class Transform:
    """Windows of one length. They share an FFT call, which live costs more than its arithmetic."""

    def __init__(
        self, starts: Sequence[int], length: int, bins: int, first_column: int, first_bin: int = FIRST_BIN
    ) -> None:
        self._windows = [slice(start, start + length) for start in starts]
        self._taper = _hann(length)
        self._bins = slice(first_bin, first_bin + bins)
        self.columns = slice(first_column, first_column + len(starts) * bins)

    def fill(self, features: np.ndarray, frames: np.ndarray) -> np.ndarray:
        """Write the magnitudes into their columns, and return the whole spectra."""
        tapered = np.empty((len(frames), len(self._windows), len(self._taper)), np.float32)
        for index, window in enumerate(self._windows):
            np.multiply(frames[:, window], self._taper, out=tapered[:, index])
        # Without a norm, numpy computes in double precision, at twice the cost.
        spectra = np.fft.rfft(tapered, norm="forward")
        np.abs(spectra[:, :, self._bins], out=features[:, self.columns].reshape(len(frames), len(self._windows), -1))
        return spectra


class Spectra(FrontEnd):
    """Frames ``[frames, window]`` to the rows that this module describes."""

    def __init__(self, windows: Sequence[Sequence[int]], release_db: Sequence[float]) -> None:
        """Each window is (start in the frame, length, bins kept); the two peaks fall by ``release_db`` a frame."""
        self._transforms = []
        self._bins = 0
        for (length, bins), alike in itertools.groupby(windows, key=lambda window: window[1:]):
            self._transforms.append(Transform([start for start, *_ in alike], length, bins, self._bins))
            self._bins = self._transforms[-1].columns.stop
        self._release = [10 ** (-db / 10) for db in release_db]
        self._peaks = SILENCE, SILENCE

    def __call__(self, frames: np.ndarray) -> np.ndarray:
        features = np.empty((len(frames), self._bins + LEVELS), np.float32)
        offsets = self._fill(features, frames)
        magnitudes = features[:, : self._bins]
        energies = (magnitudes[:, None] @ magnitudes[:, :, None]).ravel()
        levels = self._followed(energies.tolist(), offsets.tolist())
        # Whole rows are faster than most of each, so the levels' columns go along and are filled last.
        features[:, self._bins :] = 0
        features *= levels[:, :1]
        np.sqrt(features, out=features)
        features[:, self._bins :] = np.log10(np.maximum(levels[:, 1:], LOWEST_LEVEL)) / 4
        return features

    def _fill(self, features: np.ndarray, frames: np.ndarray) -> np.ndarray:
        """Write the magnitudes, and return each frame's DC offset."""
        for transform in self._transforms:
            spectra = transform.fill(features, frames)
        return spectra[:, -1, 0].real

    def _followed(self, energies: list[float], offsets: list[float]) -> np.ndarray:
        """For each frame, the gain that brings the recent peak to 1, and the two relative levels as energy ratios."""
        (recent, lasting), (recent_release, lasting_release) = self._peaks, self._release
        levels: list[float] = []
        for energy, offset in zip(energies, offsets):
            heard = energy + DC_LEAK * offset * offset + SILENCE
            recent *= recent_release
            lasting *= lasting_release
            if heard > recent:  # max() would double this loop's time
                recent = heard
            if heard > lasting:
                lasting = heard
            levels += recent**-0.5, (energy + SILENCE) / lasting, recent / lasting
        self._peaks = recent, lasting
        return np.array(levels, np.float32).reshape(-1, 3)


FRONT_END = Spectra
