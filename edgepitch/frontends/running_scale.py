"""MF-PAM's input: frames that do not overlap, divided by the standard deviation of all samples so far."""

from __future__ import annotations

import math

import numpy as np

from edgepitch.frontends import FrontEnd

FLOOR = 1e-3


class RunningScale(FrontEnd):
    span = 1250

    def __init__(self) -> None:
        self._count = 0
        self._sum = 0.0
        self._sum_of_squares = 0.0

    def __call__(self, frames: np.ndarray) -> np.ndarray:
        self._count += frames.size
        self._sum += float(frames.sum(dtype=np.float64))
        self._sum_of_squares += float(np.square(frames, dtype=np.float64).sum())
        spread = max(0.0, self._sum_of_squares - self._sum**2 / max(1, self._count))
        return frames / np.float32(math.sqrt(spread / max(1, self._count - 1)) + FLOOR)


FRONT_END = RunningScale
