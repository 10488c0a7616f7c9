"""``edgepitch track``."""

from __future__ import annotations

import dataclasses
import os
from typing import List, Optional

import typer

from edgepitch.audio.sources import STANDARD_INPUT
from edgepitch.cli import tracking_options as shared
from edgepitch.errors import EdgepitchError
from edgepitch.outputs.formats import FORMATS, STANDARD_OUTPUT
from edgepitch.tracking.many_files import FilesReport, is_finished, track_files, track_to
from edgepitch.tracking.options import Options
from edgepitch.tracking.tracker import Tracker, backend_of, describe


def command(
    audio: List[str] = typer.Argument(..., help="Recordings or folders of them, or - for standard input."),
    output: Optional[str] = typer.Option(
        None, "--output", "-o", help="A file; for many recordings, a folder. Default: standard output."
    ),
    format: Optional[str] = typer.Option(
        None, "--format", "-f", help=f"One of: {', '.join(FORMATS)}. Default: by the output's extension, or csv."
    ),
    model: Optional[str] = shared.MODEL,
    hop: float = shared.HOP,
    hop_samples: Optional[int] = shared.HOP_SAMPLES,
    fmin: Optional[float] = shared.FMIN,
    fmax: Optional[float] = shared.FMAX,
    channel: Optional[int] = shared.CHANNEL,
    threshold: Optional[float] = shared.THRESHOLD,
    min_voiced: float = typer.Option(0.0, help="Voiced runs shorter than this many seconds become unvoiced."),
    min_unvoiced: float = typer.Option(0.0, help="Gaps shorter than this many seconds become voiced."),
    fill_gaps: bool = typer.Option(False, "--fill-gaps", help="Interpolate the pitch of unvoiced frames."),
    viterbi: bool = typer.Option(False, "--viterbi", help="Decode the likeliest smooth path."),
    refine: bool = shared.REFINE,
    keep_hum: bool = shared.KEEP_HUM,
    resume: bool = typer.Option(False, "--resume", help="Skip recordings whose output is finished."),
    backend: str = shared.BACKEND,
    threads: Optional[int] = shared.THREADS,
    lock_clocks: bool = shared.LOCK_CLOCKS,
) -> None:
    """Track the pitch of recordings."""
    options = Options.among(locals())
    target = STANDARD_OUTPUT if output is None else output
    many = len(audio) > 1 or (audio[0] != STANDARD_INPUT and os.path.isdir(audio[0]))
    if many and (target == STANDARD_OUTPUT or _names_a_result(target)):
        raise EdgepitchError(
            "Many recordings need a folder for their outputs. Give -o FOLDER, and --format if not CSV."
        )
    with shared.clocks(lock_clocks):
        if many or _names_a_folder(target, format):
            chosen = {"model": model, "backend": backend, "threads": threads, **dataclasses.asdict(options)}
            _summarise(track_files(audio, target, format=format, resume=resume, progress=True, **chosen), target)
        elif resume and is_finished(audio[0], target):
            shared.tell(f"{target} is already finished.")
        else:
            with Tracker(model, backend, threads) as tracker:
                if backend == "auto":
                    shared.tell(f"Running {describe(tracker)}.")
                track_to(backend_of(tracker), audio[0], target, format, options)


def _names_a_result(output: str) -> bool:
    return not os.path.isdir(output) and output.lower().endswith(
        tuple(kind.suffix.lower() for kind in FORMATS.values())
    )


def _names_a_folder(output: str, format: str | None) -> bool:
    if output == STANDARD_OUTPUT or os.path.exists(output):
        return output != STANDARD_OUTPUT and os.path.isdir(output)
    return output.endswith(("/", os.sep)) or (format is None and not os.path.splitext(output)[1])


def _summarise(report: FilesReport, output: str) -> None:
    counts = f"{len(report.written)} written to {output}, {len(report.skipped)} skipped, {len(report.failed)} failed"
    shared.tell(f"Ran {report.tracker}: {counts}.")
    if report.failed:
        failures = "".join(f"\n  {source}: {reason}" for source, reason in report.failed.items())
        raise EdgepitchError(f"These files failed. Mend them, then run again with --resume.{failures}")
