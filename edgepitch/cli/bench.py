from pathlib import Path
from typing import List, Optional

import typer

from edgepitch.benchmarking import BenchReport, bench
from edgepitch.benchmarking.running import IncompleteBenchError
from edgepitch.jetson import DEVICES
from edgepitch.reporting.output import check_outputs, emit_report


def command(
    device: str = typer.Option("auto", help=f"One of {', '.join(DEVICES)}."),
    models: Optional[List[str]] = typer.Option(
        None,
        "--model",
        help="An ONNX file, a folder of them, a checkpoint or a network's name; repeat for more. Default: the bundled "
        "model.",
    ),
    audio: Optional[Path] = typer.Option(None, help="A folder of recordings to time. Default: synthetic audio."),
    seconds: Optional[float] = typer.Option(None, help="How much audio. Default: 8 s, or all of --audio."),
    baselines: Optional[List[str]] = typer.Option(
        None, "--baselines", help="Any of pyin,dio,swipe,harvest,praat, or none. Default: all."
    ),
    precision: Optional[str] = typer.Option(
        None, help="Any of fp32,fp16,int8. Default: all on the CPU, and the build plan's on a GPU."
    ),
    batch: Optional[int] = typer.Option(None, help="Frames in each call of a network. Default: 128."),
    threads: Optional[int] = typer.Option(None, help="CPU threads for the networks. Default: one for each core."),
    streams: Optional[int] = typer.Option(None, help="Also time a group of this many live streams."),
    gpu_backend: Optional[str] = typer.Option(None, help="tensorrt (the default), ort-cuda or ort-tensorrt."),
    lock_clocks: bool = typer.Option(True, help="On a Jetson, lock the clocks while measuring."),
    network: Optional[str] = typer.Option(None, help="Also time your own module in PyTorch, given as for export."),
    checkpoint: Optional[Path] = typer.Option(None, help="The weights for --network."),
    json: Optional[Path] = typer.Option(None, help="Also save the report as JSON; - prints it instead of the table."),
    plot: Optional[Path] = typer.Option(None, help="Also draw a chart: .png, .svg or .pdf."),
    show: Optional[Path] = typer.Option(None, help="Measure nothing, and show a report that --json saved."),
) -> None:
    """Time models beside the DSP baselines, on the CPU, a desktop GPU or a Jetson."""
    check_outputs(json, plot)
    if show is not None:
        emit_report(BenchReport.load(show), json, plot)
        return
    try:
        report = bench(
            device=device,
            models=models,
            audio=audio,
            seconds=seconds,
            baselines=baselines,
            precision=precision,
            batch=batch,
            threads=threads,
            streams=streams,
            gpu_backend=gpu_backend,
            lock_clocks=lock_clocks,
            network=network,
            checkpoint=checkpoint,
        )
    except IncompleteBenchError as error:
        emit_report(error.report, json, plot)
        raise
    emit_report(report, json, plot)
