"""HarmoF0's input: power in decibels at 48 frequencies per octave, floored 80 dB below the loudest value so far."""

from __future__ import annotations

import numpy as np

from edgepitch.frontends import FrontEnd

SAMPLE_RATE = 16000
WINDOW = 1024
FIRST_HZ = 27.5
BINS_PER_OCTAVE = 48
BIN_COUNT = 352
RANGE_DB = 80


class LogSpectrum(FrontEnd):
    span = 1000

    def __init__(self) -> None:
        self._hann = np.hanning(WINDOW + 1)[:-1]
        position = FIRST_HZ * np.exp2(np.arange(BIN_COUNT) / BINS_PER_OCTAVE) * (WINDOW / SAMPLE_RATE)
        self._below = position.astype(int)
        self._fraction = position - self._below
        self._loudest = -np.inf

    def __call__(self, frames: np.ndarray) -> np.ndarray:
        spectrum = np.fft.rfft(frames * self._hann)[:, : self._below[-1] + 2]
        power = spectrum.real**2 + spectrum.imag**2
        # The reverse of linear interpolation, but what the published weights were trained on.
        mixed = self._fraction * power[:, self._below] + (1 - self._fraction) * power[:, self._below + 1]
        decibels = 10 * np.log10(np.maximum(mixed, 1e-10))
        self._loudest = decibels.max(initial=self._loudest)
        return np.maximum(decibels, self._loudest - RANGE_DB).astype(np.float32, order="C")


FRONT_END = LogSpectrum
