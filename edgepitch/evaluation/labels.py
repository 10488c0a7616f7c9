"""Pitch labels. Every reader returns times in seconds and pitches in hertz: 0 if unvoiced, NaN if unknown."""

from __future__ import annotations

import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Tuple

import numpy as np

from edgepitch.errors import EdgepitchWarning
from edgepitch.evaluation.tables import Table, read_table
from edgepitch.units import midi_to_hz

Labels = Tuple[np.ndarray, np.ndarray]

LOWEST_HZ, HIGHEST_HZ = 8.0, 20_000.0
CONFIDENT = 0.5
LARGEST_MISFIT_SECONDS = 0.5

_TIME = re.compile(r"time|^(t|s|sec|secs|seconds|ms)\b")
_PITCH = re.compile(r"freq|f0|pitch|hz|hertz|midi")
_VOICED = re.compile(r"^(is.?)?voic(ed|ing)(.?flag)?\W*$")
_CONFIDENCE = re.compile(r"confidence")


@dataclass(frozen=True)
class RegularLabels:
    """Labels with no times of their own: row i stands at ``first + i * hop``, with the pitch in its first column."""

    first: float
    hop: float
    midi: bool = False
    one_column: bool = True

    def __call__(self, path: Path, duration: float) -> Labels:
        table = read_table(path, one_column=self.one_column)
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
    """Rows of time and frequency. A header may put them in any order, and name a voiced or confidence column."""
    table = read_table(path).filled()
    width = max(len(cells) for _, cells in table.rows)
    if width < 2:
        raise table.fault(0, "there is only one column. Write a time in seconds and a frequency in hertz on each line.")
    names = _column_names(table, width)
    confidence, voiced = _find(_CONFIDENCE, names), _find(_VOICED, names)
    time = _find(_TIME, names, confidence) or 0
    pitch = _find(_PITCH, names, confidence, time)
    if pitch is None:
        pitch = time + 1
    seconds = _times(table, time, 0.001 if re.search(r"(\b|_)(ms|msec|millis)", names[time]) else 1.0, duration)
    hz = _pitches(table, pitch, midi=pitch < width and "midi" in names[pitch])
    if voiced is not None and not np.isnan(table.column(voiced)).all():
        hz[~(table.column(voiced) >= CONFIDENT)] = 0
    elif confidence is not None and hz.all():  # CREPE gives a frequency for silence too
        hz[~(table.column(confidence) >= CONFIDENT)] = 0
    return _with_gaps_unknown(seconds, hz)


def _column_names(table: Table, width: int) -> list[str]:
    # Split at spaces, "# time (s) pitch" has cells that name no column.
    header = [name for name in table.header if not re.fullmatch(r"#|[(\[]\S*", name) or len(table.header) == width]
    if sum(map(bool, header)) >= 2 and not any(header[width:]):
        return (header + [""] * width)[:width]
    if width >= 4 and all(cells[3:4] in (["0"], ["1"]) for _, cells in table.rows):
        return ["time", "frequency", "confidence", "voiced"] + [""] * (width - 4)  # our own CSV, without its header
    return [""] * width


def _find(pattern: re.Pattern[str], names: list[str], *taken: int | None) -> int | None:
    return next((index for index, name in enumerate(names) if index not in taken and pattern.search(name)), None)


def _times(table: Table, column: int, unit: float, duration: float) -> np.ndarray:
    written = table.column(column)
    table.refuse(~np.isfinite(written), written, "the time is missing. Give one in seconds, or delete the row.")
    table.refuse(
        np.diff(written, prepend=-np.inf) <= 0,
        written,
        "the time {} is not after the one above. Put the rows in order, with the time first and one row to a time.",
    )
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


def _with_gaps_unknown(time: np.ndarray, hz: np.ndarray) -> Labels:
    """Mark both ends of each stretch that has no rows, so that nothing is interpolated across it."""
    if len(time) < 3:
        return time, hz
    steps = np.diff(time)
    step = np.median(steps)
    after = np.flatnonzero(steps > 2.5 * step) + 1
    edges = np.column_stack((time[after - 1] + step, time[after] - step)).ravel()
    return np.insert(time, after.repeat(2), edges), np.insert(hz, after.repeat(2), np.nan)
