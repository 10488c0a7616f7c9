"""The ``edgepitch`` command. Each module here holds one subcommand, as a function named ``command``."""

from __future__ import annotations

import contextlib
import errno
import importlib
import io
import os
import sys
import warnings
from typing import Any

import typer

from edgepitch._version import __version__
from edgepitch.errors import EdgepitchError

COMMANDS = ("track", "live", "serve", "export", "build", "bench", "train", "eval", "models", "doctor")
_UNWRITABLE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO, errno.EBADF, errno.EAGAIN, errno.ECONNRESET)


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


def _tolerate_any_text() -> None:
    """A file's name, or a name in a report, may hold characters that standard output cannot encode."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")


def _discard_unwritable_output() -> None:
    """Otherwise the interpreter's last flush would fail again, with a traceback."""
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _fail(message: str) -> None:
    with contextlib.suppress(OSError):
        print(f"error: {message}", file=sys.stderr)
    sys.exit(1)


def main(arguments: list[str] | None = None) -> None:
    """Run a command. A fault that the user can mend gives one message and the exit code 1."""
    arguments = sys.argv[1:] if arguments is None else arguments
    _reopen_closed_streams()
    _tolerate_any_text()
    app = typer.Typer(callback=_options, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    # Loading only the subcommand asked for keeps start-up short.
    for name in [name for name in arguments[:1] if name in COMMANDS] or COMMANDS:
        app.command(name)(importlib.import_module(f"{__name__}.{name}").command)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _print_warning
            try:
                app(arguments, prog_name="edgepitch")
            except SystemExit:  # which is how typer returns
                sys.stdout.flush()
                raise
    except EdgepitchError as error:
        _fail(str(error))
    except BrokenPipeError:
        pass  # the reader has seen enough
    except OSError as error:
        if error.errno not in _UNWRITABLE:
            raise
        _fail(f"Cannot write {error.filename or 'the output'}: {error.strerror}. Check where it leads.")
    finally:
        _discard_unwritable_output()
