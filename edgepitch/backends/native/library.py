"""Loading the compiled kernel, which an installation may lack."""

from __future__ import annotations

import ctypes
import functools
from pathlib import Path

from edgepitch.errors import EdgepitchError

# hatch_build.py writes one of these two.
LIBRARY = Path(__file__).with_name("libedgepitch.so")
WHY_MISSING = Path(__file__).with_name("not-built.txt")

REMEDY = "Install a C compiler, gcc or clang (on Ubuntu: sudo apt install gcc), then install edgepitch again."


@functools.lru_cache(maxsize=None)
def library() -> ctypes.CDLL:
    """The kernel. Its calls release the interpreter's lock."""
    if not LIBRARY.is_file():
        reason = WHY_MISSING.read_text("utf-8").strip() if WHY_MISSING.is_file() else "this copy was never installed"
        raise EdgepitchError(f"The native kernel was not built: {reason}. {REMEDY}")
    try:
        return ctypes.CDLL(str(LIBRARY))
    except OSError as error:
        raise EdgepitchError(f"The native kernel cannot be loaded: {error}. {REMEDY}") from error


def is_built() -> bool:
    """Whether ``library`` would succeed."""
    try:
        return bool(library())
    except EdgepitchError:
        return False
