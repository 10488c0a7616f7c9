"""Fourier transforms as real matrices. TensorRT 8.5 has no FFT, and a GPU is quick at the products."""

from __future__ import annotations

import numpy as np


def dft_matrix(size: int, bins: int) -> np.ndarray:
    """Float32 ``[size, 2 * bins]``: from a row of samples to its spectrum's real parts, then the imaginary ones."""
    angles = -2 * np.pi / size * (np.outer(np.arange(size), np.arange(bins)) % size)
    matrix = np.concatenate((np.cos(angles), np.sin(angles)), axis=1)
    return np.where(np.abs(matrix) < 1e-12, 0, matrix).astype(np.float32)  # DC and Nyquist are exactly real


def stft_kernels(window: np.ndarray, bins: int) -> np.ndarray:
    """Float32 ``[2 * bins, 1, len(window)]``: a convolution with these, strided by the hop, is an STFT."""
    return np.ascontiguousarray((dft_matrix(len(window), bins).T * window)[:, None], np.float32)
