"""Each frame, or the lower half of its Hamming-windowed magnitude spectrum, divided by its own peak."""

from __future__ import annotations

import numpy as np

from edgepitch.frontends import FrontEnd


def by_peak(rows: np.ndarray) -> np.ndarray:
    """Scale each row into ±1. A silent row stays zero."""
    peak = np.abs(rows).max(axis=1, keepdims=True)
    return rows / np.where(peak > 0, peak, 1)


class PeakScaled(FrontEnd):
    def __init__(self, dft: int | None = None) -> None:
        self._dft = dft

    def __call__(self, frames: np.ndarray) -> np.ndarray:
        if self._dft is not None:
            frames = np.abs(np.fft.rfft(frames * np.hamming(frames.shape[1]), self._dft)[:, :-1])
        return by_peak(frames).astype(np.float32, copy=False)


FRONT_END = PeakScaled
