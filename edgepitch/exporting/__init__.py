"""From a checkpoint to verified ONNX files."""

from __future__ import annotations

from typing import Sequence

from edgepitch.errors import EdgepitchError, require, unknown
from edgepitch.exporting.report import ExportReport
from edgepitch.files import PathLike
from edgepitch.runtime.model_file import PRECISIONS

__all__ = ["export"]

ALL_PRECISIONS = ",".join(PRECISIONS)


def export(
    checkpoint: PathLike,
    output: PathLike = ".",
    *,
    precision: str | Sequence[str] = ALL_PRECISIONS,
    calibration: PathLike | None = None,
) -> ExportReport:
    """Write ``output/<stem>.<precision>.onnx`` for each precision, once it has passed every check.

    ``checkpoint`` is a file, or a network's name for untrained weights. ``precision`` is a list, or names parted by
    commas. ``calibration`` is a folder or file of audio like that to be tracked; by default, audio is synthesised.

    The report's ``paths`` maps each precision to its file, and printing the report gives a table of the checks.
    """
    precisions = parse_precisions(precision)
    require("torch", "export")
    require("onnx", "export")
    from edgepitch.exporting.pipeline import run_export

    return run_export(checkpoint, output, precisions, calibration)


def parse_precisions(wanted: str | Sequence[str]) -> list[str]:
    names = [str(name).strip().lower() for name in (wanted.split(",") if isinstance(wanted, str) else wanted)]
    if not names:
        raise EdgepitchError(f"No precision was asked for. Choose from: {', '.join(PRECISIONS)}.")
    for name in names:
        if name not in PRECISIONS:
            raise unknown("precision", name, PRECISIONS)
    return [name for name in PRECISIONS if name in names]
