"""``spectra`` of the audio at half its rate, which halves the FFTs of a network that reads only the lower half."""

from __future__ import annotations

from typing import Sequence

import numpy as np

from edgepitch.frontends.spectra import Spectra

# The low-pass filter reaches back one block, and so is half a block late. soxr's would be eighteen times as late.
HALVING_BLOCK = 32
_KAISER_BETA = 4.0


def halving_matrix() -> np.ndarray:
    """Takes two blocks of samples to every other sample of the second, filtered."""
    taps = np.sinc(np.arange(-HALVING_BLOCK // 2, HALVING_BLOCK // 2 + 1) / 2) * np.kaiser(
        HALVING_BLOCK + 1, _KAISER_BETA
    )
    columns = [np.pad(taps / taps.sum(), (start, HALVING_BLOCK - 1 - start)) for start in range(0, HALVING_BLOCK, 2)]
    return np.stack(columns, axis=1).astype(np.float32)


_FROM_PREVIOUS, _FROM_OWN = np.split(halving_matrix(), 2)


def _halved(stretches: np.ndarray) -> np.ndarray:
    """The rows' samples in turn, at half the rate. Each row starts with a block of history."""
    # A product for each row is too small for BLAS to start threads, and rounds alike in a stream and a file.
    blocks = stretches.reshape(len(stretches), -1, HALVING_BLOCK)
    halved = blocks[:, :-1] @ _FROM_PREVIOUS
    halved += blocks[:, 1:] @ _FROM_OWN
    return halved.ravel()


class NarrowSpectra(Spectra):
    """``Spectra`` of consecutive frames, after a short filter has halved their rate."""

    def __init__(self, stride: int, windows: Sequence[Sequence[int]], release_db: Sequence[float]) -> None:
        """Frames are ``stride`` samples apart. ``windows`` lie in the halved frame, after the filter's delay."""
        super().__init__(windows, release_db)
        self._stride = stride
        self._shared: np.ndarray | None = None  # what the next halved frame has in common with the last

    def _fill(self, features: np.ndarray, frames: np.ndarray) -> np.ndarray:
        window, stride = frames.shape[1] // 2, self._stride // 2
        if self._shared is None:
            self._shared = _halved(np.pad(frames[:1, : -self._stride], ((0, 0), (HALVING_BLOCK, 0))))
        samples = np.concatenate((self._shared, _halved(frames[:, -self._stride - HALVING_BLOCK :])))
        self._shared = samples[len(frames) * stride :]
        strides = (stride * samples.itemsize, samples.itemsize)
        return super()._fill(features, np.ndarray((len(frames), window), samples.dtype, samples, strides=strides))


FRONT_END = NarrowSpectra
