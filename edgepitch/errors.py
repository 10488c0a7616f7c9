"""The one error and the one warning that users meet, and helpers that word their remedies."""

from __future__ import annotations

import difflib
import importlib
import warnings
from typing import Any, Iterable


class EdgepitchError(Exception):
    """Something the user can mend. The message says how."""


class EdgepitchWarning(UserWarning):
    """The work went on, but its result needs a caveat."""


def install_command(extra: str) -> str:
    """The command that installs one of edgepitch's extras."""
    return f'pip install ".[{extra}]" (in the edgepitch folder)'


def require(module: str, extra: str) -> Any:
    """Import an optional dependency, or say which extra brings it."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*pkg_resources")
            return importlib.import_module(module)
    except (ImportError, OSError) as error:
        raise EdgepitchError(f"{module} cannot be imported ({error}). Run: {install_command(extra)}") from error


def unknown(kind: str, name: object, choices: Iterable[str]) -> EdgepitchError:
    """The error for a name that is not on offer, with the nearest one that is."""
    offered = list(choices)
    nearest = difflib.get_close_matches(str(name), offered, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return EdgepitchError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(offered) or 'nothing'}.")
