"""Taking the vibrato out of a contour, so that the notes under it show."""

from __future__ import annotations

import numpy as np

from edgepitch.outputs.voicing import runs_of

_SMALLEST_SWING, _WIDEST_SWING = 0.3, 4.0  # semitones from a crest to a trough
_SHORTEST_SWING, _LONGEST_SWING = 0.05, 0.145  # seconds, so from about 3.5 to 10 Hz
_FEWEST_SWINGS = 4
# A sine's steepest slope is 1.6 times its mean slope. The steps of a trill are far steeper.
_STEEPEST = 2.2
# How far the middle may move from one swing to the next, as a share of the swing.
_DRIFT = 0.25


def without_vibrato(midi: np.ndarray, spacing: float) -> np.ndarray:
    """One voiced run of MIDI pitches, ``spacing`` seconds apart, with each vibrato replaced by its centre line."""
    turns = _turning_points(midi.tolist())
    if len(turns) <= _FEWEST_SWINGS:
        return midi
    frames, extents = np.diff(turns), np.abs(np.diff(midi[turns]))
    middles = (midi[turns[:-1]] + midi[turns[1:]]) / 2
    steepest = np.maximum.reduceat(np.abs(np.diff(midi[: turns[-1] + 1])), turns[:-1])
    swings = (frames * spacing > _SHORTEST_SWING) & (frames * spacing < _LONGEST_SWING) & (extents < _WIDEST_SWING)
    swings &= steepest * frames < _STEEPEST * extents
    continued = swings[:-1] & swings[1:] & (np.abs(np.diff(middles)) < _DRIFT * np.maximum(extents[:-1], extents[1:]))
    steady = midi.copy()
    for first, last in runs_of(continued):
        if last - first + 1 >= _FEWEST_SWINGS:
            own = slice(first, last + 1)
            # The swings into and out of the vibrato count too, as far as they stay within its extent.
            span = np.arange(turns[max(first - 1, 0)], turns[min(last + 2, len(turns) - 1)] + 1)
            span = span[(span >= turns[first] - frames[first]) & (span <= turns[last + 1] + frames[last])]
            centre = np.interp(span, turns[own] + frames[own] / 2, middles[own])
            within = np.abs(midi[span] - centre) < 0.6 * extents[own].max()
            steady[span[within]] = centre[within]
    return steady


def _turning_points(midi: list[float]) -> np.ndarray:
    """Both ends, and each crest or trough from which the pitch moves back by a swing."""
    turns, extreme, direction = [0], 0, 0
    for index, pitch in enumerate(midi):
        move = pitch - midi[extreme]
        if move * direction > 0:
            extreme = index
        elif abs(move) > _SMALLEST_SWING:
            if direction:
                turns.append(extreme)
            extreme, direction = index, 1 if move > 0 else -1
    return np.unique([*turns, extreme, len(midi) - 1])
