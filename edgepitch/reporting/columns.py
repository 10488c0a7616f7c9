"""Plain text for 80 columns. It reads the same on a terminal and in a pipe, and nothing is ever cut short.

rich's tables were tried. To fit a wide table they cut a model's name short, or break it over several lines.
"""

from __future__ import annotations

import textwrap
from typing import Sequence

WIDTH = 80


def columns(rows: Sequence[Sequence[str]], *, header_rows: int = 1) -> str:
    """Names on the left, figures on the right. A name that does not fit gets a line to itself, as a lone cell does."""
    full = [row for row in rows if len(row) > 1]
    widths = [max(map(len, column)) for column in zip(*full)]
    room = WIDTH - sum(widths[1:])
    gap = 2 if widths[0] + 2 * len(widths[1:]) <= room else 1
    name_width = max(0, min(widths[0], room - gap * len(widths[1:])))
    lines = []
    for number, (name, *cells) in enumerate(rows):
        if number == header_rows:
            lines.append("-" * (name_width + sum(width + gap for width in widths[1:])))
        if len(name) > name_width or not cells:
            lines.append(name)
            name = ""
        if cells:
            figures = "".join(cell.rjust(width + gap) for cell, width in zip(cells, widths[1:]))
            lines.append((name.ljust(name_width) + figures).rstrip())
    return "\n".join(lines)


def paragraph(text: str) -> str:
    """The text wrapped to the width, with its later lines indented."""
    return textwrap.fill(text, WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False)


def counted(count: int, noun: str) -> str:
    """As in "1 file" and "2 files"."""
    return f"{count} {noun}{'s' * (count != 1)}"


def figure(value: float | None, style: str, scale: float = 1) -> str:
    """The scaled value in this format, or "-" for none."""
    return "-" if value is None else format(value * scale, style)


def significant(value: float | None, digits: int = 3) -> str:
    """At least this many significant digits, and never an exponent."""
    if value is None:
        return "-"
    exponent = int(f"{value:.{digits - 1}e}".partition("e")[2])
    return f"{value:.{max(0, digits - 1 - exponent)}f}"
