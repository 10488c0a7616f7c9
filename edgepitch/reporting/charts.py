"""Drawing a chart into a file, with no display and no change to matplotlib's global state."""

from __future__ import annotations

import contextlib
import re
from pathlib import Path
from typing import Any, Iterator

from edgepitch.errors import EdgepitchError, require
from edgepitch.files import PathLike, replacing

SUFFIXES = (".png", ".svg", ".pdf")


def check_chart(path: PathLike) -> None:
    """Fail now, rather than after the measurements, if this chart cannot be drawn."""
    if Path(path).suffix.lower() not in SUFFIXES:
        raise EdgepitchError(f"Cannot draw a chart as {path}. End the name with {', '.join(SUFFIXES)}.")
    require("matplotlib.figure", "plot")


@contextlib.contextmanager
def chart(path: PathLike, width: float, height: float) -> Iterator[Any]:
    """Yield a matplotlib figure of this size in inches, which is saved when the block ends."""
    check_chart(path)
    figure = require("matplotlib.figure", "plot").Figure(figsize=(width, height), layout="constrained")
    yield figure
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=150, facecolor="white")


def literal(text: str) -> str:
    """Keep matplotlib from reading a file's name as mathematics. Bytes in it that are not UTF-8 show as Latin-1."""
    drawable = re.sub("[\ud800-\udfff]", lambda byte: chr(max(ord("?"), ord(byte.group()) - 0xDC00)), text)
    return drawable.replace("$", r"\$")


def style_for_bars(axes: Any) -> None:
    """A light frame and a vertical grid, for horizontal bars."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(axis="y", length=0)
    axes.grid(axis="x", color="0.9")
    axes.set_axisbelow(True)
