"""Tidying the voicing of a whole track."""

from __future__ import annotations

import numpy as np

from edgepitch.inference.grid import frame_spacing
from edgepitch.outputs.track import PitchTrack

#: One ordinary pitch, which a vocoder can take.
FILL_HZ = 100.0


def runs_of(mask: np.ndarray) -> np.ndarray:
    """The start and stop of each run of true values, one run to a row."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def tidy(
    track: PitchTrack, *, min_voiced: float, min_unvoiced: float, fill_gaps: bool, fill_hz: float = FILL_HZ
) -> None:
    """Close the short gaps, then drop the short voiced runs, then carry the pitch across what is unvoiced. In place.

    Where nothing is voiced there is no pitch to carry, and ``fill_hz`` stands in.
    """
    if min_unvoiced:
        gaps = np.zeros(len(track), bool)
        for start, stop in _shorter_runs(track, ~track.voiced, min_unvoiced):
            gaps[start:stop] = start > 0 and stop < len(track)
        _interpolate(track, gaps)
        track.voiced |= gaps
    if min_voiced:
        for start, stop in _shorter_runs(track, track.voiced, min_voiced):
            track.voiced[start:stop] = False
    if fill_gaps and track.voiced.any():
        _interpolate(track, ~track.voiced)
    elif fill_gaps:
        track.frequency[:] = fill_hz


def _shorter_runs(track: PitchTrack, mask: np.ndarray, seconds: float) -> np.ndarray:
    runs = runs_of(mask)
    # The margin keeps a run of exactly that duration from falling either way by rounding.
    return runs[runs[:, 1] - runs[:, 0] < seconds / frame_spacing(track.time) - 1e-6]


def _interpolate(track: PitchTrack, where: np.ndarray) -> None:
    known = track.frequency[track.voiced]
    if len(known):
        octaves = np.interp(track.time[where], track.time[track.voiced], np.log2(known))
        track.frequency[where] = np.exp2(octaves).clip(known.min(), known.max())
