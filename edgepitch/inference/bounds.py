"""Keeping pitch between ``fmin`` and ``fmax``, without inventing one where the source lies outside them.

The network's best candidate within the bounds is used. It stays voiced if the network took it seriously, as it does the
other octave of an ambiguous sound, and not if it is merely the least unlikely of what is left.
"""

from __future__ import annotations

import math
import warnings

import numpy as np

from edgepitch.description import ModelDescription
from edgepitch.errors import EdgepitchError, EdgepitchWarning

#: A pitch this little beyond a bound counts as on it, so that a note at the bound does not flicker.
TOLERANCE_CENTS = 15
#: A candidate that is this likely, beside a winner outside the bounds, keeps half of the frame's confidence.
CREDIBLE_ODDS = 0.005
# A candidate this near to such a winner lies on the flank of its peak.
_FLANK_CENTS = 200


class Bounds:
    """The candidates from bin ``lowest`` to bin ``highest``, and the rules for a frame whose winner is not one."""

    def __init__(self, description: ModelDescription, fmin: float | None, fmax: float | None) -> None:
        self._bins = bins = description.bins
        self.fmin, self.fmax = fmin or 0.0, math.inf if fmax is None else fmax
        floor, ceiling = bins.hz(0), bins.hz(bins.count - 1)
        if not (0 <= self.fmin < self.fmax and self.fmin < ceiling and self.fmax > floor):
            low, high = floor if fmin is None else fmin, ceiling if fmax is None else fmax
            raise EdgepitchError(
                f"No pitch of this model lies between fmin={low:g} and fmax={high:g} Hz. Keep fmin below fmax and "
                f"overlap the model's range, as fmin={math.ceil(floor)} and fmax={math.floor(ceiling)} do."
            )
        self.lowest = round(bins.position(max(self.fmin, floor)))
        self.highest = round(bins.position(min(self.fmax, ceiling)))
        for name, bound in (("fmin", self.fmin), ("fmax", self.fmax)):
            if 0 < bound < math.inf and not bins.hz(-0.5) <= bound <= bins.hz(bins.count - 0.5):
                warnings.warn(
                    f"{name}={bound:g} Hz lies beyond this model's range, which is {floor:.0f} to {ceiling:.0f} Hz. "
                    "No pitch outside that range will be found.",
                    EdgepitchWarning,
                    stacklevel=1,  # so that Python shows it once, however many recordings follow
                )

    def peak(self, evidence: np.ndarray, best: np.ndarray) -> np.ndarray:
        """The bin of the peak that each ``best`` belongs to, which may lie just outside the bounds."""
        winner = evidence.argmax(axis=1)
        outside = (winner < self.lowest) | (winner > self.highest)
        return np.where(outside & (np.abs(winner - best) * self._bins.cents <= _FLANK_CENTS), winner, best)

    def support(self, evidence: np.ndarray, peak: np.ndarray) -> np.ndarray:
        """The share of each frame's confidence that is left, from log probabilities ``[frames, bins]``."""
        allowed = np.maximum(evidence[:, self.lowest : self.highest + 1].max(axis=1), evidence[range(len(peak)), peak])
        odds = np.exp(allowed - evidence.max(axis=1))
        return odds / (odds + CREDIBLE_ODDS * (1 - odds))

    def admits(self, hz: np.ndarray) -> np.ndarray:
        """Whether each pitch lies within the bounds, or their tolerance."""
        margin = 2 ** (TOLERANCE_CENTS / 1200)
        return (hz >= self.fmin / margin) & (hz <= self.fmax * margin)

    def clip(self, hz: np.ndarray) -> np.ndarray:
        """Each pitch, or the nearer bound."""
        return hz.clip(self.fmin, self.fmax)
