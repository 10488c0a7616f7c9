"""Telling what each column of a label file holds, and whether its rows are frames at all."""

from __future__ import annotations

import re
import warnings
from typing import NamedTuple

import numpy as np

from edgepitch.errors import EdgepitchError, EdgepitchWarning
from edgepitch.evaluation.tables import Table

CONFIDENT = 0.5
#: Rows further apart than this, in seconds, are frames only if they are evenly spaced.
LONGEST_USUAL_HOP = 0.06
_FEW_PERCENT = 10

_TIME = re.compile(r"time|^(t|s|sec|secs|seconds|ms)\b")
_PITCH = re.compile(r"freq|f0|pitch|hz|hertz|midi")
_VOICED = re.compile(r"^(is.?)?(voic(ed|ing)|v.?uv)(.?flag)?\W*$")
_CONFIDENCE = re.compile(r"conf|prob|periodicity")
#: A flag or a probability that is high where there is no pitch.
_UNVOICED = re.compile(r"(un|non?|not).?voic|voiceless|silen|aperiodic")
_NOTE_END = re.compile(r"^(note.?)?(end|stop|offset|dur|duration|length|tmax)(\b|_|time)")
_MILLISECONDS = re.compile(r"(\b|_)(ms|msec|millis)")


class Columns(NamedTuple):
    """Indices into a row. ``seconds`` is the time column's unit, and ``midi`` tells the pitch column's."""

    time: int
    pitch: int
    voiced: int | None
    confidence: int | None
    seconds: float
    midi: bool
    unvoiced: int | None


def find_columns(table: Table) -> Columns:
    """By the header's names; without them, time, pitch and perhaps a confidence, in that order."""
    width = max(len(cells) for _, cells in table.rows)
    if width < 2:
        raise table.fault(0, "there is only one column. Write a time in seconds and a frequency in hertz on each line.")
    names = _column_names(table, width)
    # What stands above the rows may be a title, or a header in another language.
    unnamed = [] if _find(_PITCH, names) is not None else [_numbers(table, index) for index in range(min(width, 5))]
    if (width > 2 and _find(_NOTE_END, names) is not None) or _are_notes(unnamed):
        raise not_frames(table.path, "Its rows are notes, each with a start and an end or a duration")
    unvoiced = _find(_UNVOICED, names)
    confidence, voiced = _find(_CONFIDENCE, names, unvoiced), _find(_VOICED, names)
    time = _find(_TIME, names, confidence, unvoiced) or 0
    pitch = _find(_PITCH, names, confidence, unvoiced, time)
    if pitch is None:
        pitch = time + 1
    if confidence is voiced is None and len(unnamed) > 2 and (unnamed[1] > 0).all() and not np.isnan(unnamed[2]).all():
        confidence = _third_column(table, unnamed[2])
    if confidence is voiced is unvoiced is None and not unnamed and (_numbers(table, pitch) > 0).all():
        _warn_of_unknown_flags(table, {index: name for index, name in enumerate(names) if index not in (time, pitch)})
    seconds = 0.001 if _MILLISECONDS.search(names[time]) else 1.0
    return Columns(time, pitch, voiced, confidence, seconds, pitch < width and "midi" in names[pitch], unvoiced)


def shares(table: Table, column: int) -> np.ndarray:
    """A column of flags, probabilities or percentages, from 0 to 1."""
    values = table.column(column)
    highest = np.nanmax(values, initial=0)
    scale = 100 if highest > _FEW_PERCENT else 1
    # Some trackers' periodicity passes 1 a little. A negative one is merely unvoiced, unless all are logarithms.
    wrong = (values > 1.5 * scale) | ((values < 0) & (highest == 0) & (values != -1))
    table.refuse(wrong, values, "{} is no flag or confidence. Write 0 to 1, or a percentage, or remove the column.")
    return values / scale


def not_frames(path: object, reason: str) -> EdgepitchError:
    """The error for labels that do not give the pitch from moment to moment."""
    return EdgepitchError(
        f"{path} does not hold frames. {reason}, which cannot tell how the pitch moves in between. Give a row of time "
        "and frequency for every 10 ms or so, such as the pitch track that Tony or Praat exports."
    )


def _column_names(table: Table, width: int) -> list[str]:
    # Split at spaces, "# time (s) pitch" has cells that name no column.
    header = [name for name in table.header if not re.fullmatch(r"#|[(\[]\S*", name) or len(table.header) == width]
    if sum(map(bool, header)) >= 2 and not any(header[width:]):
        return (header + [""] * width)[:width]
    if width >= 4 and all(cells[3:4] in (["0"], ["1"]) for _, cells in table.rows) and _are_shares(_numbers(table, 2)):
        times = _numbers(table, 0)
        if len(times) > 1 and np.allclose(
            np.diff(times), times[1] - times[0], atol=1e-5
        ):  # our CSV, without its header
            return ["time", "frequency", "confidence", "voiced"] + [""] * (width - 4)
    return [""] * width


def _find(pattern: re.Pattern[str], names: list[str], *taken: int | None) -> int | None:
    return next((index for index, name in enumerate(names) if index not in taken and pattern.search(name)), None)


def _numbers(table: Table, index: int) -> np.ndarray:
    """A column, which is all NaN if it holds text."""
    try:
        return table.column(index)
    except EdgepitchError:
        return np.full(len(table.rows), np.nan)


def _are_shares(values: np.ndarray) -> bool:
    return not ((values < 0) | (values > 1)).any()


def _are_notes(columns: list[np.ndarray]) -> bool:
    """Whether the rows lie far apart, and a column gives each a length that ends at about the next row or before."""
    if len(columns) < 3 or not np.isfinite(starts := columns[0]).all():
        return False
    room = np.diff(starts, append=starts[-1] + 10)
    if np.median(room[:-1] if len(room) > 1 else room) <= LONGEST_USUAL_HOP:
        return False
    lengths = [*columns[1:], *(column - starts for column in columns[1:])]
    return any(np.mean((length > 0) & (length < 1.5 * room)) > 0.8 for length in lengths)


def _warn_of_unknown_flags(table: Table, names: dict[int, str]) -> None:
    for index, name in names.items():
        if set(_numbers(table, index)) == {0, 1}:
            warnings.warn(
                f"{table.path} has a pitch in every row, so every row counts as voiced. If its column {name!r} tells "
                "the voicing, name it voiced or unvoiced.",
                EdgepitchWarning,
                stacklevel=2,
            )


def _third_column(table: Table, values: np.ndarray) -> int | None:
    """Where every row has a pitch, as in CREPE's files, the next column should tell which of them to believe."""
    doubt = f"{table.path} has a pitch in every row and no known header, and its third column"
    remedy = "Add a header, such as time,frequency,confidence or time,frequency,level."
    if not _are_shares(values):
        warnings.warn(
            f"{doubt} is no confidence, so every row counts as voiced. {remedy}", EdgepitchWarning, stacklevel=2
        )
        return None
    if not (values >= CONFIDENT).any():
        raise EdgepitchError(f"{doubt}, if it is a confidence, makes every row unvoiced. {remedy}")
    return 2
