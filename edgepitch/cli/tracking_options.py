"""What ``track``, ``live`` and ``serve`` share."""

from __future__ import annotations

import contextlib
import sys
from typing import Iterator

import typer

from edgepitch.backends.selection import BACKENDS
from edgepitch.inference.grid import DEFAULT_HOP

MODEL = typer.Option(
    None, "--model", "-m", help="An export's stem, folder or file, or a checkpoint. Default: the bundled model."
)
BACKEND = typer.Option("auto", help=f"One of: {', '.join(BACKENDS)}.")
THREADS = typer.Option(None, help="CPU cores to use. Default: all.")
LOCK_CLOCKS = typer.Option(False, "--lock-clocks", help="Hold a Jetson at its highest clocks meanwhile.")
HOP = typer.Option(DEFAULT_HOP, help="Seconds between frames.")
HOP_SAMPLES = typer.Option(None, help="The hop in the input's samples, in place of --hop.")
FMIN = typer.Option(None, help="The lowest pitch to report, in Hz.")
FMAX = typer.Option(None, help="The highest pitch to report, in Hz.")
CHANNEL = typer.Option(None, help="The channel to track, counted from 0. Default: a mix of all.")
THRESHOLD = typer.Option(None, help="The confidence from which a frame is voiced. Default: the model's.")
REFINE = typer.Option(False, "--refine", help="Sharpen steady pitch to a fraction of a cent, as the tuner always does.")
KEEP_HUM = typer.Option(False, "--keep-hum", help="Give a pitch to faint mains hum, which is otherwise unvoiced.")


def tell(message: str) -> None:
    """Standard output is for results alone."""
    print(message, file=sys.stderr)


def microphone_named(name: str | None) -> int | str | None:
    """A device's number or part of its name. ``None`` is the system's default."""
    return int(name) if name and name.isdecimal() else None if name == "default" else name


@contextlib.contextmanager
def clocks(lock: bool) -> Iterator[None]:
    """With ``lock``, hold a Jetson at its highest clocks meanwhile."""
    if not lock:
        yield
        return
    from edgepitch.jetson import locked_clocks

    with locked_clocks() as state:
        tell(str(state))
        yield
