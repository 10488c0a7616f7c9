"""Pitch labels. Every reader returns times in seconds and pitches in hertz: 0 if unvoiced, NaN if unknown."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Tuple

import numpy as np

from edgepitch.errors import EdgepitchError, EdgepitchWarning
from edgepitch.evaluation.columns import CONFIDENT, LONGEST_USUAL_HOP, find_columns, not_frames, shares
from edgepitch.evaluation.praat import pitch_tier_table
from edgepitch.evaluation.tables import Table, label_text, parse_table
from edgepitch.units import midi_to_hz

Labels = Tuple[np.ndarray, np.ndarray]

LOWEST_HZ, HIGHEST_HZ = 8.0, 20_000.0
LARGEST_MISFIT_SECONDS = 0.5

_GAP_HOPS = 2.5
_MOST_FRAMES = 50_000_000


@dataclass(frozen=True)
class RegularLabels:
    """Labels with no times of their own: row i stands at ``first + i * hop``, with the pitch in its first column."""

    first: float
    hop: float
    midi: bool = False
    one_column: bool = True

    def __call__(self, path: Path, duration: float) -> Labels:
        table = parse_table(path, label_text(path), one_column=self.one_column)
        if not (self.one_column and self._blanks_are_frames(table, duration)):
            table = table.filled()
        hz = _pitches(table, 0, self.midi)
        time = self.first + self.hop * np.arange(len(hz))
        if abs(time[-1] - duration) > LARGEST_MISFIT_SECONDS:
            warnings.warn(
                f"At {1000 * self.hop:g} ms a row, {path} ends at {time[-1]:.2f} s, but its audio at {duration:.2f} s. "
                "Check that neither is cut short.",
                EdgepitchWarning,
                stacklevel=2,
            )
        return time, hz

    def _blanks_are_frames(self, table: Table, duration: float) -> bool:
        """In one column an empty value and a blank row look alike, so the audio's length decides."""
        filled = table.filled()
        frames = (duration - self.first) / self.hop
        misfit_with, misfit_without = abs(len(table.rows) - frames), abs(len(filled.rows) - frames)
        if (filled.column(0) > 0).all():
            return misfit_with < misfit_without
        return misfit_with <= 2 < misfit_without


def timed_labels(path: Path, duration: float) -> Labels:
    """Rows of time and frequency, or a PitchTier. A header may name the columns, a voiced or a confidence one too."""
    text = label_text(path)
    tier = pitch_tier_table(path, text)
    table = tier or parse_table(path, text).filled()
    if not table.rows:
        return _with_gaps_unvoiced(path, np.empty(0), np.empty(0), 0.01, duration)
    columns = find_columns(table)
    time = _times(table, columns.time, columns.seconds, duration)
    hz = _pitches(table, columns.pitch, columns.midi)
    voiced, unvoiced, confidence = (
        None if index is None or np.isnan(table.column(index)).all() else index
        for index in (columns.voiced, columns.unvoiced, columns.confidence)
    )
    if voiced is not None:
        hz[~(shares(table, voiced) >= CONFIDENT)] = 0
    elif unvoiced is not None:
        hz[shares(table, unvoiced) > CONFIDENT] = 0
    elif confidence is not None and hz.all():  # CREPE gives a frequency for silence too
        hz[~(shares(table, confidence) >= CONFIDENT)] = 0
    steps = np.diff(time)
    hop = float(np.median(steps)) if len(steps) else 0.01
    if hop > LONGEST_USUAL_HOP and (np.mean(np.abs(steps - hop) < 0.05 * hop) < 0.75 or (tier and len(time) < 4)):
        raise not_frames(path, "Its times lie far apart and unevenly, as those of notes or of a stylised contour do")
    # Tony and Praat leave out the unvoiced frames. One unbroken stretch might instead be all that was labelled.
    if hz.all() and (tier or (steps > _GAP_HOPS * hop).any()):
        return _with_gaps_unvoiced(path, time, hz, hop, duration)
    return _with_gaps_unknown(time, hz, hop)


def _times(table: Table, column: int, unit: float, duration: float) -> np.ndarray:
    written = table.column(column)
    table.refuse(~np.isfinite(written), written, "the time is missing. Give one in seconds, or delete the row.")
    table.refuse(
        np.diff(written, prepend=-np.inf) <= 0,
        written,
        "the time {} is not after the one above. Put the rows in order, with the time first and one row to a time.",
    )
    table.refuse(written * unit < -20 * duration - 1, written, "the time {} is far before the audio. Count from 0.")
    table.refuse(
        written * unit > 20 * duration + 1,
        written,
        f"the time {{}} is far past the end of the audio ({duration:.2f} s). Write times in seconds.",
    )
    return written * unit


def _pitches(table: Table, column: int, midi: bool) -> np.ndarray:
    written = table.column(column)
    voiced = written > 0
    hz = np.where(voiced, midi_to_hz(written.clip(0, 200)) if midi else written, 0.0)
    remedy = "Write MIDI note numbers" if midi else f"Write hertz from {LOWEST_HZ:g} to {HIGHEST_HZ:g}"
    table.refuse(
        voiced & ((hz < LOWEST_HZ) | (hz > HIGHEST_HZ)), written, f"{{}} is no pitch. {remedy}, or 0 for none."
    )
    return hz


def _with_gaps_unknown(time: np.ndarray, hz: np.ndarray, hop: float) -> Labels:
    """Mark both ends of each stretch that has no rows, so that nothing is interpolated across it."""
    after = np.flatnonzero(np.diff(time) > _GAP_HOPS * hop) + 1
    edges = np.column_stack((time[after - 1] + hop, time[after] - hop)).ravel()
    return np.insert(time, after.repeat(2), edges), np.insert(hz, after.repeat(2), np.nan)


def _with_gaps_unvoiced(path: Path, time: np.ndarray, hz: np.ndarray, hop: float, duration: float) -> Labels:
    """Fill the time before, between and after the rows with unvoiced frames."""
    if duration > hop * _MOST_FRAMES:
        raise EdgepitchError(f"The rows of {path} lie only {hop:g} s apart. Write times in seconds.")
    phase = time[0] % hop if len(time) else 0.0
    grid = np.arange(phase, max(duration, phase) + hop / 2, hop)
    rows = np.concatenate(([-np.inf], time, [np.inf]))
    following = np.searchsorted(rows, grid)
    free = grid[np.minimum(grid - rows[following - 1], rows[following] - grid) > 0.75 * hop]
    places = np.searchsorted(time, free)
    return np.insert(time, places, free), np.insert(hz, places, 0)
