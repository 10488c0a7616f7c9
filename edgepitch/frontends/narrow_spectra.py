"""``spectra`` of the audio at half its rate, which halves the FFTs of a network that reads only the lower half."""

from __future__ import annotations

from typing import Sequence

import numpy as np

from edgepitch.frontends.spectra import Spectra

#: The low-pass filter's delay, in samples at the full rate. soxr's would be eighteen times as long.
DELAY = 16
_TAPS = 2 * DELAY + 1
_KAISER_BETA = 4.0
_BLOCK = 32


def _halving_matrix() -> np.ndarray:
    """Takes a block of samples, after those that precede it, to every other sample of the filtered block."""
    taps = np.sinc(np.arange(-DELAY, DELAY + 1) / 2) * np.kaiser(_TAPS, _KAISER_BETA)
    matrix = np.zeros((2 * DELAY + _BLOCK, _BLOCK // 2), np.float32)
    for output in range(_BLOCK // 2):
        matrix[2 * output : 2 * output + _TAPS, output] = taps / taps.sum()
    return matrix


_MATRIX = _halving_matrix()


def _halved(stretches: np.ndarray) -> np.ndarray:
    """The rows' samples in turn, at half the rate. Each row starts with ``2 * DELAY`` samples of history."""
    rows, length = stretches.shape
    count, size = (length - 2 * DELAY) // _BLOCK, stretches.itemsize
    blocks = np.ndarray(
        (rows, count, len(_MATRIX)), np.float32, stretches, strides=(length * size, _BLOCK * size, size)
    )
    return (blocks.reshape(-1, len(_MATRIX)) @ _MATRIX).ravel()


class NarrowSpectra(Spectra):
    def __init__(self, stride: int, windows: Sequence[Sequence[int]], release_db: Sequence[float]) -> None:
        """Frames are ``stride`` samples apart. ``windows`` lie in the halved frame, which is ``DELAY`` late."""
        super().__init__(windows, release_db)
        self._stride = stride
        self._shared: np.ndarray | None = None  # what the next halved frame has in common with the last

    def __call__(self, frames: np.ndarray) -> np.ndarray:
        window, stride = frames.shape[1] // 2, self._stride // 2
        if self._shared is None:
            self._shared = _halved(np.pad(frames[:1, : -self._stride], ((0, 0), (2 * DELAY, 0))))
        samples = np.concatenate((self._shared, _halved(frames[:, -self._stride - 2 * DELAY :].copy())))
        self._shared = samples[len(frames) * stride :]
        return super().__call__(np.ndarray((len(frames), window), np.float32, samples, strides=(4 * stride, 4)))


FRONT_END = NarrowSpectra
