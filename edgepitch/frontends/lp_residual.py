"""What linear prediction leaves of each frame, divided by its peak. The filter's start-up is dropped."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from edgepitch.errors import EdgepitchError
from edgepitch.frontends import FrontEnd
from edgepitch.frontends.peak_scaled import by_peak

#: Enough to come within about 0.1% of the least absolute error, which a linear program finds far more slowly.
REWEIGHTINGS = 20
SMALLEST_ERROR = 1e-6
RIDGE = 1e-9
#: Frames solved together: few enough for their lagged copies to stay in the processor's cache.
GROUP = 8
MAX_ORDER = 128


def residual(frames: np.ndarray, order: int, norm: int) -> np.ndarray:
    """The prediction error of least ℓ1 or ℓ2 norm, for float64 frames within ±1. ℓ1 is by reweighted least squares."""
    lagged = np.ascontiguousarray(sliding_window_view(frames, frames.shape[1] - order, axis=1))
    past, present = lagged[:, :order], lagged[:, order:]

    def solve(weighted_past: np.ndarray) -> np.ndarray:
        moments = weighted_past @ lagged.transpose(0, 2, 1)
        covariance = moments[..., :order]
        # The relative part survives rounding where a constant or a pure tone makes the matrix singular.
        ridge = RIDGE + 1e-14 * covariance[:, :1, :1]
        coefficients = np.linalg.solve(covariance + ridge * np.eye(order), moments[..., order:])
        return present - coefficients.transpose(0, 2, 1) @ past

    error = solve(past)
    for _ in range(REWEIGHTINGS if norm == 1 else 0):
        error = solve(past * (1 / np.maximum(np.abs(error), SMALLEST_ERROR)))
    return error[:, 0]


class LpResidual(FrontEnd):
    def __init__(self, order: int, norm: int) -> None:
        if order > MAX_ORDER:
            raise EdgepitchError(f"front_end.options.order is {order}. Keep it to {MAX_ORDER}.")
        self._order = order
        self._norm = norm

    def __call__(self, frames: np.ndarray) -> np.ndarray:
        features = np.empty((len(frames), frames.shape[1] - self._order), np.float32)
        for start in range(0, len(frames), GROUP):
            group = by_peak(frames[start : start + GROUP].astype(np.float64))
            features[start : start + GROUP] = by_peak(residual(group, self._order, self._norm))
        return features


FRONT_END = LpResidual
