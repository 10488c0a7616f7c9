"""From the paths that a caller gives to the names of a report's rows."""

from __future__ import annotations

import os
from collections import Counter
from pathlib import Path
from typing import Iterable, Mapping

from edgepitch.baselines import BASELINES
from edgepitch.files import PathLike


def as_paths(given: PathLike | Iterable[PathLike] | None) -> list[str]:
    """Let a caller pass one path where several are allowed."""
    paths = [given] if isinstance(given, (str, os.PathLike)) else given or []
    return [os.fspath(path) for path in paths]


def short_name(model: str) -> str:
    """A file's name without its folder and suffix. Any other name stays as it is."""
    return Path(model).stem if os.path.isfile(model) else model


def distinct_names(wanted: Mapping[str, str]) -> dict[str, str]:
    """Map each path to the name wanted for it, or to itself where another row wants that name too."""
    uses = Counter([*BASELINES, *wanted.values()])
    return {path: name if uses[name] == 1 else path for path, name in wanted.items()}
