"""Tables of numbers in text files, whatever separator, decimal mark and heading they were saved with."""

from __future__ import annotations

import csv
import math
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Iterable

import numpy as np

from edgepitch.errors import EdgepitchError
from edgepitch.text import read_text

MAX_LABEL_BYTES = 128 * 2**20

_WORDS = {
    **dict.fromkeys(("", "-", "--", "na", "n/a", "#n/a", "null", "none", "undefined", "--undefined--"), math.nan),
    **dict.fromkeys(("true", "yes"), 1.0),
    **dict.fromkeys(("false", "no"), 0.0),
}
_NUMBER_FIRST = re.compile(r"""[\s"',;|]*[-+−]?[.,]?\d""")
# A number as spreadsheets dress it: a typographic minus, and spaces or apostrophes between thousands.
_PLAIN_DIGITS = str.maketrans({"−": "-", "'": None, "\u2019": None, "\xa0": None, "\u202f": None})


@dataclass(frozen=True)
class Table:
    path: Path
    #: The row just above the numbers, in lower case. It may be a title, or empty.
    header: list[str]
    #: The line number and cells of each row from the heading down. A blank row has no cells.
    rows: list[tuple[int, list[str]]]

    def filled(self) -> Table:
        return Table(self.path, self.header, [row for row in self.rows if row[1]])

    def column(self, index: int) -> np.ndarray:
        """One number per row, NaN where the cell is empty."""
        values = np.empty(len(self.rows))
        for row, (_, cells) in enumerate(self.rows):
            value = _number(cells[index]) if index < len(cells) else math.nan
            if value is None:
                raise self.fault(row, f"{cells[index][:40]!r} is not a number. Correct it, or delete the row.")
            values[row] = value
        return values

    def refuse(self, wrong: np.ndarray, values: np.ndarray, complaint: str) -> None:
        """Stop at the first row that is ``wrong``, with its value put into the complaint."""
        if wrong.any():
            row = int(wrong.argmax())
            raise self.fault(row, complaint.format(f"{values[row]:g}"))

    def fault(self, row: int, complaint: str) -> EdgepitchError:
        return EdgepitchError(f"{self.path}, line {self.rows[row][0]}: {complaint}")


def read_table(path: Path, *, one_column: bool = False) -> Table:
    """Read a table. Where there is only ``one_column``, a comma is a decimal mark."""
    lines = read_text(path, "label", MAX_LABEL_BYTES, any_code_page=True).rstrip(" \t").split("\n")
    if not lines[-1]:
        lines.pop()
    separator = _separator(lines, ";\t|" if one_column else ";\t|,")
    rows = []
    for number, line in enumerate(lines, 1):
        try:
            cells = _cells(line, separator)
        except csv.Error as error:
            raise EdgepitchError(f"{path}, line {number}: {error}. Check that this is a label file.") from error
        if not (rows and line.lstrip().startswith("#") and _number(cells[0]) is None and _has_numbers(rows[-1][1])):
            rows.append((number, cells))
    first = next((index for index, (_, cells) in enumerate(rows) if _has_numbers(cells)), None)
    if first is None:
        raise EdgepitchError(f"{path} holds no rows of numbers. Write one label to a line, or remove the file.")
    heading = [index for index, (_, cells) in enumerate(rows[:first]) if any(_number(c) is None for c in cells)]
    if not heading:
        return Table(path, [], rows)
    return Table(path, [cell.lower() for cell in rows[heading[-1]][1]], rows[heading[-1] + 1 :])


def _separator(lines: Iterable[str], candidates: str) -> str | None:
    """What most rows of numbers are split by. None stands for spaces."""
    votes: Counter[str | None] = Counter()
    for line in filter(_NUMBER_FIRST.match, lines):
        bare = re.sub(r'"[^"]*"', "0", line).strip(" ")
        found = next((mark for mark in candidates if mark in bare), None)
        # In "0,01 220,5" the commas are decimal marks.
        votes[None if found == "," and re.search(r"\d +[-\w]", bare) else found] += 1
        if sum(votes.values()) == 200:
            break
    return max(votes, key=votes.__getitem__, default=None)


def _cells(line: str, separator: str | None) -> list[str]:
    if separator is None:
        cells = [cell.strip('",') for cell in re.split(r"[ \t]+", line.strip())]
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    cells = [cell.strip() for cell in cells]
    return cells if any(cells) else []


def _has_numbers(cells: list[str]) -> bool:
    """Whether a row is data: a title may hold a number too, but not in each of its first two cells."""
    values = [_number(cell) for cell in [cell for cell in cells if cell][:2]]
    return None not in values and any(value == value for value in values)


def _number(cell: str) -> float | None:
    """The value of a cell: NaN if it says that there is none, None if it is something else."""
    if "_" in cell:  # which float() would skip
        return None
    try:
        return float(cell)
    except ValueError:
        pass
    if cell.lower() in _WORDS:
        return _WORDS[cell.lower()]
    plain = cell.translate(_PLAIN_DIGITS)
    if re.fullmatch(r"-?\d{1,3}([., ]\d{3})+[.,]\d+", plain):
        whole, fraction = re.split(r"[.,](?=\d+$)", plain)
        if plain[len(whole)] not in whole:
            plain = f"{re.sub('[., ]', '', whole)}.{fraction}"
    try:
        return float(plain.replace(",", "."))
    except ValueError:
        return None
