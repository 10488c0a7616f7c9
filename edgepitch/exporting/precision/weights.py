"""Rounding weights for INT8, alike in both of its forms."""

from __future__ import annotations

import numpy as np

#: Without VNNI, x86 adds pairs of products in saturating 16 bits, and 2 × 255 × 64 is the most that fits.
WEIGHT_LIMIT = 64


def rounded_weights(weights: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Integers, and a positive scale for each output channel, which lies along ``axis``."""
    peaks = np.abs(np.moveaxis(weights, axis, 0)).reshape(weights.shape[axis], -1).max(axis=1)
    # The floor keeps a dead channel's bias within the 32 bits that integer kernels hold it in.
    scales = (np.maximum(peaks, 1e-3 * peaks.max() or 1) / WEIGHT_LIMIT).astype(np.float32)
    return np.rint(weights / scales.reshape(-1, *[1] * (weights.ndim - 1 - axis))).astype(np.int8), scales
