"""Handing a report to the user of a command: printed, saved and drawn."""

from __future__ import annotations

import contextlib
import os
from pathlib import Path
from typing import Protocol

from edgepitch.errors import EdgepitchError
from edgepitch.files import PathLike, is_stream
from edgepitch.reporting.charts import check_chart

STANDARD_OUTPUT = Path("-")


class Report(Protocol):
    """What the reports of ``bench`` and ``eval`` share."""

    def to_json(self) -> str: ...
    def save(self, path: PathLike) -> None: ...
    def plot(self, path: PathLike) -> None: ...


def check_outputs(json: Path | None, plot: Path | None) -> None:
    """Refuse before the measurements what could not be written after them."""
    for path in {json, plot} - {STANDARD_OUTPUT}:
        if path is None or is_stream(path):
            continue
        folder = next((parent for parent in Path(os.path.realpath(path)).parents if os.path.exists(parent)), path)
        if os.path.isdir(path) or not folder.is_dir() or not os.access(folder, os.W_OK):
            raise EdgepitchError(f"Cannot write {path}. Choose a file name in a writable folder.")
    # `--json` taken for a flag swallows the name of the input after it.
    if json is not None and json != STANDARD_OUTPUT and _holds_something_else(json):
        raise EdgepitchError(f"{json} exists and is not a JSON report. Give --json a new name, or - to print it.")
    if plot is not None:
        check_chart(plot)


def _holds_something_else(path: Path) -> bool:
    if path.suffix.lower() == ".json" or not os.path.isfile(path) or is_stream(path):
        return False
    with contextlib.suppress(OSError), path.open("rb") as file:
        return file.read(1) not in (b"", b"{")
    return True


def emit_report(report: Report, json: Path | None, plot: Path | None) -> None:
    """Print a report, as JSON if ``json`` is "-", and save it and its chart where those are asked for."""
    # Printing last lets the files survive a closed pipe; printing regardless lets the figures survive a full disk.
    try:
        if json not in (None, STANDARD_OUTPUT):
            report.save(json)
        if plot is not None:
            report.plot(plot)
    finally:
        print(report.to_json() if json == STANDARD_OUTPUT else report, flush=True)
