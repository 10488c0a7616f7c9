"""Power spectra as two stages of small matrix products, since TensorRT has no FFT.

With n = n1 * columns + n2 and k = k1 + rows * k2, the first stage sums over n1 and the second, which has a matrix for
each k1, over n2. That is one step of Cooley and Tukey's method, and costs about a fifth of a dense product.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple, Sequence

import numpy as np

from edgepitch.exporting.standalone.builder import Builder

_MOST_ROWS = 16


class Windows(NamedTuple):
    """A tensor with ``number`` windows of ``length`` samples for each frame, and the bins that are wanted of them."""

    name: str
    number: int
    length: int
    bins: range


def power_spectra(build: Builder, groups: Sequence[Windows]) -> tuple[str, int, list[int]]:
    """Under Hann windows, and scaled as ``numpy.fft`` scales "forward".

    Returns ``[streams, frames, width]``, that width, and the column of each window's first wanted bin. Some unwanted
    bins lie between the windows. All groups share their last steps, since a live frame's time goes on nodes.
    """
    rows = functools.reduce(math.gcd, (group.length for group in groups), _MOST_ROWS)
    parts, sums, firsts, width = [], [], [], 0
    for group in groups:
        k2 = np.arange(group.bins.start // rows, -(-group.bins.stop // rows))
        parts.append(_transform(build, group, rows, k2))
        for _ in range(group.number):
            firsts.append(width + group.bins.start % rows)
            sums += [*range(width // rows, width // rows + len(k2))] * 2  # the real parts, then the imaginary ones
            width += rows * len(k2)
    spectra = build.emit("Concat", *parts, axis=2)
    power = build.emit("MatMul", build.emit("Mul", spectra, spectra), build.floats(np.eye(width // rows)[sums]))
    return build.by_stream(build.emit("Transpose", power, perm=[1, 2, 0]), width), width, firsts


def _transform(build: Builder, windows: Windows, rows: int, k2: np.ndarray) -> str:
    """``[k1, frames of all streams, windows * 2 * k2]``."""
    length, columns, k1 = windows.length, windows.length // rows, np.arange(rows)
    inner = np.exp(-2j * np.pi * np.outer(k1, k1) / rows)
    outer = np.exp(-2j * np.pi * np.arange(columns)[:, None] * (k1[:, None, None] + rows * k2) / length)
    first_stage = np.stack((inner.real, inner.imag), axis=1).reshape(2 * rows, rows)
    second_stage = np.block([[outer.real, outer.imag], [-outer.imag, outer.real]])
    taper = np.hanning(length + 1)[:-1].reshape(rows, columns) / length

    emit = build.emit
    x = emit("Mul", build.reshape(windows.name, -1, rows, columns), build.floats(taper))
    x = build.reshape(emit("MatMul", build.floats(first_stage), x), -1, rows, 2 * columns)
    x = emit("MatMul", emit("Transpose", x, perm=[1, 0, 2]), build.floats(second_stage))
    return build.reshape(x, rows, -1, windows.number * 2 * len(k2)) if windows.number > 1 else x
