"""``edgepitch export``: a checkpoint to verified ONNX files."""

from __future__ import annotations

from pathlib import Path
from typing import Optional

import typer

from edgepitch.exporting import ALL_PRECISIONS, export


def command(
    checkpoint: str = typer.Argument(..., help="A checkpoint, or a network's name for untrained weights."),
    output: Path = typer.Option(".", "--output", "-o", metavar="DIR", help="The folder for the ONNX files."),
    precision: str = typer.Option(ALL_PRECISIONS, help="The precisions to write, parted by commas."),
    calibration: Optional[Path] = typer.Option(
        None, metavar="DIR", help="Audio like yours, to calibrate INT8 on. Synthesised by default."
    ),
) -> None:
    """Write a checkpoint as ONNX files, each checked against PyTorch and for TensorRT."""
    print(export(checkpoint, output, precision=precision, calibration=calibration))
