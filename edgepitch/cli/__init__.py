"""The ``edgepitch`` command. Each module here holds one subcommand, as a function named ``command``."""

from __future__ import annotations

import importlib
import os
import sys
import warnings
from typing import Any

import typer

from edgepitch._version import __version__
from edgepitch.errors import EdgepitchError

COMMANDS = ("track", "live", "export", "build", "bench", "train", "eval", "models", "doctor")


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"edgepitch {__version__}")
        raise typer.Exit


def _options(
    version: bool = typer.Option(False, "--version", callback=_show_version, is_eager=True, help="Show the version."),
) -> None:
    """Pitch (f0) tracking for NVIDIA Jetson boards and ordinary computers."""


def _print_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _reopen_closed_streams() -> None:
    """Python has ``None`` for a stream that the caller closed, and ``print`` then puts messages among results."""
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        if getattr(sys, name) is None:
            setattr(sys, name, open(os.devnull, mode))  # noqa: SIM115


def main(arguments: list[str] | None = None) -> None:
    arguments = sys.argv[1:] if arguments is None else arguments
    _reopen_closed_streams()
    app = typer.Typer(callback=_options, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    # Loading only the subcommand asked for keeps start-up short.
    for name in [name for name in arguments[:1] if name in COMMANDS] or COMMANDS:
        app.command(name)(importlib.import_module(f"{__name__}.{name}").command)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _print_warning
            app(arguments, prog_name="edgepitch")
    except EdgepitchError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(1)
    except BrokenPipeError:
        # The reader has gone; without this, the interpreter's last flush would complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
