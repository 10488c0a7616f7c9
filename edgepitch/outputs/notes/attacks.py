"""Signs that a note begins: a rise in loudness or in confidence, and a clean step in pitch."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from edgepitch.outputs.voicing import runs_of

_RISE_SECONDS, _FALL_SECONDS = 0.08, 0.15
# A rise out of a dip counts this much more than one from a level stretch, which may be only a swell.
_DIP_BONUS = 0.2
_STEP_SECONDS = 0.03


def rises(values: np.ndarray, spacing: float, least_slope: float) -> np.ndarray:
    """At each frame where ``values`` start to climb by ``least_slope`` a second, how far they soon get. Elsewhere 0."""
    starts, stops = runs_of(np.diff(values, prepend=values[0]) > least_slope * spacing).T
    feet = starts - 1
    tops = np.minimum(stops - 1, feet + max(1, round(_RISE_SECONDS / spacing)))
    reach = min(round(_FALL_SECONDS / spacing), len(values))
    before = sliding_window_view(np.pad(values, (reach, 0), mode="edge"), reach + 1)[feet].max(axis=1)
    rise, fall = values[tops] - values[feet], before - values[feet]
    found = np.zeros(len(values))
    found[starts] = rise + _DIP_BONUS * np.minimum(fall, rise)
    return found


def steps(midi: np.ndarray, voiced: np.ndarray, spacing: float) -> np.ndarray:
    """How much further the pitch moves around each frame than just before and after it, from 0 to 1 semitone."""
    width = min(max(1, round(_STEP_SECONDS / spacing)), len(midi))
    early = width + (width + 1) // 2
    padded = np.pad(np.where(voiced, midi, np.nan), (early, 3 * width), mode="edge")
    moves = np.abs(padded[width:] - padded[:-width])
    before, around, after = (moves[start : start + len(midi)] for start in (0, width, 2 * width))
    return np.nan_to_num(around - before - after).clip(0, 1)
