"""Praat's PitchTier, in its long, short and spreadsheet forms of text."""

from __future__ import annotations

import re
from pathlib import Path

from edgepitch.errors import EdgepitchError
from edgepitch.evaluation.tables import Table

_OPENING = re.compile(r'\s*(?:File type = )?"ooTextFile[^"\n]*"\s+(?:Object class = )?"([^"\n]*)"')
# Praat reads the numbers that stand by themselves. Words, [indices] and what follows "!" are comments.
_NUMBER = re.compile(r"(?<![^\s=])(?:[-+]?\.?\d\S*|--undefined--)")
_FIELDS_BEFORE_POINTS = 3  # the start, the end and the number of points


def pitch_tier_table(path: Path, text: str) -> Table | None:
    """The points as rows of time and frequency, or ``None`` if this is not one of Praat's files."""
    opening = _OPENING.match(text)
    if opening is None:
        return None
    if opening[1] != "PitchTier":
        raise EdgepitchError(
            f"{path} holds a Praat {opening[1][:40]}, not a PitchTier. In Praat, choose Down to PitchTier for the "
            "Pitch object, and save that as a text file."
        )
    lines = enumerate(text[opening.end() :].split("\n"), opening[0].count("\n") + 1)
    cells = [(number, cell) for number, line in lines for cell in _NUMBER.findall(line.partition("!")[0])]
    stated, points = cells[_FIELDS_BEFORE_POINTS - 1 : _FIELDS_BEFORE_POINTS], cells[_FIELDS_BEFORE_POINTS:]
    if len(points) % 2 or [cell for _, cell in stated] != [str(len(points) // 2)]:
        raise EdgepitchError(f"{path} does not hold as many points as it states. Save the PitchTier again.")
    rows = [(number, [time, hz]) for (number, time), (_, hz) in zip(points[::2], points[1::2])]
    return Table(path, ["time", "frequency"], rows)
