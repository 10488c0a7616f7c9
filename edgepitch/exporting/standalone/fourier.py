"""Power spectra as two stages of small matrix products, since TensorRT has no FFT.

With n = n1 * columns + n2 and k = k1 + rows * k2, the first stage sums over n1 and the second, which has a matrix for
each k1, over n2. That is one step of Cooley and Tukey's method, and costs about a fifth of a dense product.
"""

from __future__ import annotations

import numpy as np

from edgepitch.exporting.standalone.builder import Builder

_MOST_ROWS = 16


def power_spectra(build: Builder, windows: str, length: int, first: int, stop: int) -> tuple[str, int]:
    """Of windows of ``length`` samples, under a Hann window and scaled as ``numpy.fft`` scales "forward".

    Returns ``[windows, bins]``, with at least the bins from ``first`` to ``stop``, and its first bin.
    """
    rows = max(each for each in range(1, _MOST_ROWS + 1) if length % each == 0 and each * each <= length)
    columns = length // rows
    k1, k2 = np.arange(rows), np.arange(first // rows, -(-stop // rows))
    inner = np.exp(-2j * np.pi * np.outer(k1, k1) / rows)
    outer = np.exp(-2j * np.pi * np.arange(columns)[:, None] * (k1[:, None, None] + rows * k2) / length)
    first_stage = np.stack((inner.real, inner.imag), axis=1).reshape(2 * rows, rows)
    second_stage = np.block([[outer.real, outer.imag], [-outer.imag, outer.real]])
    taper = np.hanning(length + 1)[:-1].reshape(rows, columns) / length

    emit = build.emit
    x = emit("Mul", build.reshape(windows, -1, rows, columns), build.floats(taper))
    x = build.reshape(emit("MatMul", build.floats(first_stage), x), -1, rows, 2 * columns)
    x = emit("MatMul", emit("Transpose", x, perm=[1, 0, 2]), build.floats(second_stage))
    power = emit("Add", *build.split(emit("Mul", x, x), 2, len(k2), len(k2)))
    by_bin = emit("Transpose", power, perm=[1, 2, 0])
    return build.reshape(by_bin, -1, rows * len(k2)), int(rows * k2[0])
