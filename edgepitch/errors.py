"""The one error and the one warning that users meet, and helpers that word their remedies."""

from __future__ import annotations

import difflib
import importlib
import warnings
from typing import Any, Iterable

_SYSTEM_LIBRARIES = {"sounddevice": ("PortAudio", "libportaudio2"), "soundfile": ("sndfile", "libsndfile1")}


class EdgepitchError(Exception):
    """Something the user can mend. The message says how."""


class EdgepitchWarning(UserWarning):
    """The work went on, but its result needs a caveat."""


def install_command(extra: str) -> str:
    """The command that installs one of edgepitch's extras."""
    return f'pip install ".[{extra}]" (in the edgepitch folder)'


def installation_remedy(module: str, error: Exception, command: str) -> str:
    """What to do about a failed import, where ``command`` installs the package."""
    if module not in _SYSTEM_LIBRARIES:
        return f"Run: {command}"
    library, package = _SYSTEM_LIBRARIES[module]
    system = f"It needs the system's {library} library. On Ubuntu or Debian, run: sudo apt install {package}"
    # An OSError means that the package is there, but cannot load its library.
    return system if isinstance(error, OSError) else f"Run: {command}. {system}"


def require(module: str, extra: str) -> Any:
    """Import an optional dependency, or say which extra brings it."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*pkg_resources")
            return importlib.import_module(module)
    except (ImportError, OSError) as error:
        remedy = installation_remedy(module, error, install_command(extra))
        raise EdgepitchError(f"{module} cannot be imported ({error}). {remedy}") from error


def unknown(kind: str, name: object, choices: Iterable[str]) -> EdgepitchError:
    """The error for a name that is not on offer, with the nearest one that is."""
    offered = list(choices)
    nearest = difflib.get_close_matches(str(name), offered, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return EdgepitchError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(offered) or 'nothing'}.")
