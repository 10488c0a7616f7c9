"""``edgepitch export``: a checkpoint to verified ONNX files."""

from __future__ import annotations

from pathlib import Path
from typing import Optional

import typer

from edgepitch.exporting import ALL_PRECISIONS, export


def command(
    checkpoint: Optional[str] = typer.Argument(
        None, help="A checkpoint, an ONNX file with --spec, combnet, or another network's name for untrained weights."
    ),
    output: Path = typer.Option(".", "--output", "-o", metavar="DIR", help="The folder for the ONNX files."),
    precision: str = typer.Option(ALL_PRECISIONS, help="The precisions to write, parted by commas."),
    calibration: Optional[Path] = typer.Option(
        None, metavar="DIR", help="Audio like yours, to calibrate INT8 on. Synthesised by default."
    ),
    network: Optional[str] = typer.Option(
        None, metavar="FILE.py:NAME", help="Your own PyTorch class, or a function that makes the module. It is run."
    ),
    spec: Optional[Path] = typer.Option(None, metavar="FILE.toml", help="What your own network takes and gives."),
    key: Optional[str] = typer.Option(None, help="Which weights to take, where the checkpoint holds several."),
    low_rank: bool = typer.Option(True, help="Let the CPU's INT8 file approximate wide layers by thin ones."),
    standalone: bool = typer.Option(False, "--standalone", help="Also write files that go from audio to pitch."),
) -> None:
    """Write a network as ONNX files, each checked against the original and for TensorRT."""
    report = export(
        checkpoint,
        output,
        precision=precision,
        calibration=calibration,
        network=network,
        spec=spec,
        key=key,
        low_rank=low_rank,
        standalone=standalone,
    )
    print(f"{report}\n\nEvery file passed its checks.")
