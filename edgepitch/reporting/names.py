"""Naming the rows of a report."""

from __future__ import annotations

import os
from collections import Counter
from pathlib import Path
from typing import Iterable, TypeVar

from edgepitch.baselines import BASELINES
from edgepitch.files import PathLike

Item = TypeVar("Item")


def as_list(given: Item | Iterable[Item] | None) -> list[Item]:
    """Let a caller pass one path, name or number where several are allowed."""
    if given is None:
        return []
    if isinstance(given, Iterable) and not isinstance(given, (str, os.PathLike)):
        return list(given)
    return [given]  # type: ignore[list-item]


def model_names(models: Iterable[PathLike]) -> dict[str, PathLike]:
    """Name each model after its file's stem, or by its whole path where the stem would not tell it apart."""
    distinct = {os.fspath(model): model for model in models}
    uses = Counter([*BASELINES, *(Path(path).stem for path in distinct)])
    return {Path(path).stem if uses[Path(path).stem] == 1 else path: model for path, model in distinct.items()}
