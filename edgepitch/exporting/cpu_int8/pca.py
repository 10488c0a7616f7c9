"""Wide affine maps as two thin ones, through the directions in which their outputs vary most."""

from __future__ import annotations

from typing import NamedTuple, Sequence

import numpy as np

from edgepitch.exporting.cpu_int8.conv_builders import LANES, rounded_up

#: The weights' say in the choice of directions, beside the audio's. It covers sounds that calibration lacks.
_PRIOR = 0.1
#: A direction that was all but idle in calibration may not be on other audio.
_LOWEST_SHARE_OF_SPREAD = 0.01
_WORTHWHILE = 0.6


class Affine(NamedTuple):
    """Takes rows ``x`` to ``x @ matrix + bias``."""

    matrix: np.ndarray
    bias: np.ndarray


class Components:
    """The principal components of what a map gave on calibration audio, strongest first."""

    def __init__(self, whole: Affine, outputs: np.ndarray) -> None:
        seen, possible = np.cov(outputs, rowvar=False, bias=True), whole.matrix.T @ whole.matrix
        variances, directions = np.linalg.eigh(seen + _PRIOR * possible * seen.trace() / (possible.trace() or 1))
        self.variances, self._directions = variances[::-1].clip(0), directions[:, ::-1]
        self._whole, self._centre = whole, outputs.mean(axis=0)

    def maps(self, rank: int) -> list[Affine]:
        """Two maps that give the first ``rank`` components, or the whole one where they would save little."""
        matrix, bias = self._whole
        if rank * sum(matrix.shape) > _WORTHWHILE * matrix.size:
            return [self._whole]
        directions, spreads = self._directions[:, :rank], np.sqrt(self.variances[:rank])
        # The components are rounded on one scale, as are the weights that read them, so the two share the imbalance.
        gains = np.sqrt(np.maximum(spreads / (spreads[0] or 1), _LOWEST_SHARE_OF_SPREAD))
        narrow = Affine(matrix @ directions / gains, (bias - self._centre) @ directions / gains)
        return [narrow, Affine((directions * gains).T, self._centre)]


def strongest(groups: Sequence[Components], count: int) -> list[list[Affine]]:
    """Each group's maps, for the ``count`` strongest components among them all, and as many more as come free."""
    floor = np.sort(np.concatenate([group.variances for group in groups]))[-count]
    return [group.maps(rounded_up(max(1, int(np.sum(group.variances >= floor))), LANES)) for group in groups]
