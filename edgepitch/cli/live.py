"""``edgepitch live``."""

from __future__ import annotations

import contextlib
import os
import stat
import sys
from typing import Any, Iterable, Optional, Sequence

import typer

from edgepitch.audio.pcm import DEFAULT_ENCODING, DEFAULT_SAMPLE_RATE, ENCODINGS
from edgepitch.audio.sources import STANDARD_INPUT
from edgepitch.cli import tracking_options as shared
from edgepitch.errors import EdgepitchError, unknown
from edgepitch.outputs.formats import standard_output
from edgepitch.outputs.frame_formats import CHANNELS_CSV_HEADER, CSV_HEADER, csv_rows, json_rows, rows_by_channel
from edgepitch.outputs.track import PitchTrack
from edgepitch.outputs.tuner import show_tuner
from edgepitch.reporting.columns import counted
from edgepitch.tracking.listening import follow, follow_each_channel, open_input
from edgepitch.tracking.tracker import Tracker, describe

_FORMATS = ("tuner", "csv", "jsonl")


def command(
    source: Optional[str] = typer.Argument(
        None, metavar="[-]", help="- for raw PCM on standard input. Default: that if it is piped, else the microphone."
    ),
    sample_rate: Optional[int] = typer.Option(
        None,
        "--sample-rate",
        "--rate",
        "-r",
        help=f"In Hz. Default: {DEFAULT_SAMPLE_RATE} for PCM, or what the device offers.",
    ),
    channels: int = typer.Option(1, help="Channels to record, or that the PCM interleaves."),
    encoding: str = typer.Option(DEFAULT_ENCODING, help=f"Of the PCM: {', '.join(ENCODINGS)}."),
    microphone: Optional[str] = typer.Option(None, help="A device's number, part of its name, or 'default'."),
    format: Optional[str] = typer.Option(
        None, "--format", "-f", help=f"One of: {', '.join(_FORMATS)}. Default: tuner on a terminal, else csv."
    ),
    model: Optional[str] = shared.MODEL,
    hop: float = shared.HOP,
    hop_samples: Optional[int] = shared.HOP_SAMPLES,
    fmin: Optional[float] = shared.FMIN,
    fmax: Optional[float] = shared.FMAX,
    channel: Optional[int] = shared.CHANNEL,
    each_channel: bool = typer.Option(False, "--each-channel", help="Follow each channel separately."),
    threshold: Optional[float] = shared.THRESHOLD,
    refine: bool = shared.REFINE,
    keep_hum: bool = shared.KEEP_HUM,
    backend: str = shared.BACKEND,
    threads: Optional[int] = shared.THREADS,
    lock_clocks: bool = shared.LOCK_CLOCKS,
) -> None:
    """Track a microphone, or raw PCM on standard input, until Ctrl-C."""
    format = format or ("tuner" if sys.stdout.isatty() else "csv")
    if format not in _FORMATS:
        raise unknown("live format", format, _FORMATS)
    if each_channel and channel is not None:
        raise EdgepitchError("--channel follows one channel, and --each-channel all of them. Give one of the two.")
    if source is None and microphone is None and _input_is_piped():
        source = STANDARD_INPUT
    device = shared.microphone_named(microphone)
    with contextlib.suppress(KeyboardInterrupt), shared.clocks(lock_clocks), Tracker(
        model, backend, threads
    ) as tracker:
        heard = open_input(tracker, source, sample_rate, device, channels, encoding)
        options: dict[str, Any] = {"hop": hop, "hop_samples": hop_samples, "fmin": fmin, "fmax": fmax}
        options.update(threshold=threshold, refine=refine or format == "tuner", keep_hum=keep_hum)
        parts: Iterable[Sequence[PitchTrack]]
        if each_channel:
            group = tracker.streams(heard.channels, heard.sample_rate, **options)
            latency, parts = group.latency, follow_each_channel(heard, group)
        else:
            stream = tracker.stream(heard.sample_rate, channel=channel, **options)
            latency, parts = stream.latency, zip(follow(heard, stream))
        shared.tell(f"Running {describe(tracker)}.")
        form = f"{heard.sample_rate} Hz, {counted(heard.channels, 'channel')}"
        shared.tell(f"Listening to {heard.name} at {form}, {1000 * latency:.0f} ms behind.")
        _show(parts, format, each_channel)


def _input_is_piped() -> bool:
    """A terminal, or the null device that a service has, is not."""
    try:
        return not stat.S_ISCHR(os.fstat(sys.stdin.fileno()).st_mode)
    except (AttributeError, OSError, ValueError):
        return False


def _show(parts: Iterable[Sequence[PitchTrack]], format: str, each_channel: bool) -> None:
    """Each part holds a track for each stream."""
    with standard_output() as pipe:
        if format == "tuner":
            show_tuner(parts, sys.stdout)
            return
        rows = json_rows if format == "jsonl" else csv_rows
        if format == "csv":
            pipe.write(CHANNELS_CSV_HEADER if each_channel else CSV_HEADER)
            pipe.flush()
        for tracks in parts:
            pipe.writelines(rows_by_channel(tracks, format) if each_channel else rows(tracks[0]))
            pipe.flush()
