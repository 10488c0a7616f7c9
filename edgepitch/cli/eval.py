from pathlib import Path
from typing import List, Optional

import typer

from edgepitch.evaluation import evaluate
from edgepitch.evaluation.datasets import PTDB_FIRST_LABEL
from edgepitch.reporting.output import check_outputs, emit_report


def command(
    datasets: List[Path] = typer.Argument(
        ...,
        metavar="DATASET...",
        help="Folders of MDB-stem-synth, PTDB-TUG, MIR-1K, iKala, FDA or vocadito, or of audio with time,frequency "
        "files beside it.",
    ),
    models: Optional[List[str]] = typer.Option(
        None, "--model", help="An ONNX file or a checkpoint; repeat for more. Default: the bundled model."
    ),
    baselines: Optional[List[str]] = typer.Option(
        None, "--baselines", help="Any of pyin,dio,swipe,harvest,praat, or none. Default: all."
    ),
    split: Optional[Path] = typer.Option(None, help="A training run's folder: score only its test part."),
    snr: Optional[List[float]] = typer.Option(None, help="Add noise at this ratio in dB (inf: none); repeat for more."),
    noise: Optional[List[str]] = typer.Option(
        None, help="white (the default), accompaniment, an audio file, or a folder of them; repeat to mix several."
    ),
    rooms: Optional[Path] = typer.Option(None, help="A folder of impulse responses: play each recording in one."),
    seed: int = typer.Option(0, help="Chooses the noise and the rooms."),
    fmin: Optional[float] = typer.Option(None, help="The lowest pitch that every tracker searches, in Hz."),
    fmax: Optional[float] = typer.Option(None, help="The highest."),
    backend: str = typer.Option("auto", help="What runs the models, as for track."),
    threads: Optional[int] = typer.Option(None, help="CPU threads for the models."),
    ptdb_first_label: float = typer.Option(PTDB_FIRST_LABEL, help="The time of PTDB-TUG's first label, in seconds."),
    json: Optional[Path] = typer.Option(None, help="Also save the report as JSON; - prints it instead of the table."),
    plot: Optional[Path] = typer.Option(None, help="Also draw a chart: .png, .svg or .pdf."),
) -> None:
    """Score models and the DSP baselines on labelled audio."""
    check_outputs(json, plot)
    report = evaluate(
        datasets,
        models=models,
        baselines=baselines,
        split=split,
        snr=snr,
        noise=noise,
        rooms=rooms,
        seed=seed,
        fmin=fmin,
        fmax=fmax,
        backend=backend,
        threads=threads,
        ptdb_first_label=ptdb_first_label,
    )
    emit_report(report, json, plot)
