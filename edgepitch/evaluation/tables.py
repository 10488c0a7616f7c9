"""Tables of numbers in text files, whatever separator, decimal mark and heading they were saved with."""

from __future__ import annotations

import csv
import io
import math
import re
import unicodedata
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

import numpy as np

from edgepitch.errors import EdgepitchError
from edgepitch.text import read_text

MAX_LABEL_BYTES = 128 * 2**20

_WORDS = {
    **dict.fromkeys(("", "-", "--", "na", "n/a", "#n/a", "null", "none", "undefined", "--undefined--"), math.nan),
    **dict.fromkeys(("true", "yes"), 1.0),
    **dict.fromkeys(("false", "no"), 0.0),
}
# What follows the first number of a line. A comma within digits may be that number's own, as in "0,01;220,5".
_AFTER_FIRST_NUMBER = re.compile(
    r"""^[ \t",;|]*[-+]?\d*[.,]?\d+(?:[eE][-+]?\d+)?"?(?: *([;|,]|\t(?=.*\S))|( ) *[-+"\w])""", re.MULTILINE
)
_UNIT = re.compile(r"[(\[]?(s|secs?|seconds|ms|hz|hertz|midi|%|-|)[)\]]?", re.IGNORECASE)
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]")
# A number as spreadsheets dress it: a typographic minus, and apostrophes between thousands.
_PLAIN_DIGITS = str.maketrans({"−": "-", "'": None, "\u2019": None})


@dataclass(frozen=True)
class Table:
    """The cells of a label file, as text."""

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


def label_text(path: Path) -> str:
    """The text of a label file, in any encoding, with full-width digits and odd spaces made plain."""
    return unicodedata.normalize("NFKC", read_text(path, "label", MAX_LABEL_BYTES, any_code_page=True)).rstrip(" \t")


def parse_table(path: Path, text: str, *, one_column: bool = False) -> Table:
    """The table in a file's text. Where there is only ``one_column``, a comma between digits is a decimal mark."""
    seen = {mark or space for mark, space in _AFTER_FIRST_NUMBER.findall(text)}
    separator = next((mark for mark in (";\t| " if one_column else ";\t| ,") if mark in seen), " ")
    header: list[str] = []
    rows: list[tuple[int, list[str]]] = []
    begun = False
    for number, line in enumerate(io.StringIO(text), 1):
        try:
            cells = _cells(line.rstrip("\n"), separator)
        except csv.Error as error:
            raise EdgepitchError(f"{path}, line {number}: {error}. Check that this is a label file.") from error
        first = _number(next(filter(None, cells), ""))
        if not begun and header and len(cells) > 1 and all(map(_UNIT.fullmatch, cells)):
            header = [f"{name} {unit}".strip().lower() for name, unit in zip_longest(header, cells, fillvalue="")]
        elif first is None and not begun and not _is_damaged_row(cells):
            header, rows = [cell.lower() for cell in cells], []
        elif first is not None or _is_damaged_row(cells) or not line.lstrip().startswith("#"):
            rows.append((number, cells))
            begun = begun or bool(cells)
    if not begun:
        raise EdgepitchError(f"{path} holds no rows of numbers. Write one label to a line, or remove the file.")
    return Table(path, header, rows)


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        cells = re.split(r"[ \t]+", line.strip())
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    cells = [cell.strip().rstrip(",;").strip('"') for cell in cells]
    return cells if any(cells) else []


def _is_damaged_row(cells: list[str]) -> bool:
    """Whether a row that does not begin with a number is data all the same, rather than a heading or a comment."""
    first, *rest = cells[:-1] if len(cells) > 2 and not cells[-1] else cells  # Tony ends its rows with an empty label
    among_numbers = bool(rest) and all(cell and _number(cell) is not None for cell in rest)
    return bool(_SPREADSHEET_ERROR.fullmatch(first) or (among_numbers and re.search(r"\d", first)))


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
