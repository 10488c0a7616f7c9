"""Dividing recordings into training, validation and test parts, the same way on every machine."""

from __future__ import annotations

import hashlib
import json
import math
from collections import defaultdict
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Iterable, Sequence

from edgepitch.errors import EdgepitchError, unknown
from edgepitch.evaluation.datasets import Recording
from edgepitch.files import PathLike
from edgepitch.schema import from_table
from edgepitch.stored import read_stored, write_stored

FORMAT_VERSION = 1
FILE_NAME = "split.json"
PARTS = ("training", "validation", "test")
SHARES = (0.7, 0.15, 0.15)


@dataclass(frozen=True)
class Split:
    """Which recordings a training run learnt from, validated on and held out."""

    by: str
    seed: int
    #: For each part, the names of its recordings in each data set.
    parts: dict[str, dict[str, list[str]]]

    def select(self, recordings: Iterable[Recording], part: str) -> list[Recording]:
        chosen = {(dataset, name) for dataset, names in self.parts[part].items() for name in names}
        return [recording for recording in recordings if (recording.dataset, recording.name) in chosen]

    def save(self, run: PathLike) -> None:
        """Write ``split.json`` in a run's folder."""
        write_stored(Path(run) / FILE_NAME, FORMAT_VERSION, asdict(self))

    @classmethod
    def load(cls, run: PathLike) -> Split:
        """Read the split of a run, given its folder or the file itself."""
        in_any_case = (file for file in sorted(Path(run).glob("*"), reverse=True) if file.name.lower() == FILE_NAME)
        path = next(in_any_case, Path(run))
        if path.suffix.lower() != ".json" or not path.is_file():
            raise EdgepitchError(f"{run} has no {FILE_NAME}. Give the folder of a run that trained on recordings.")
        return read_stored(path, "split", FORMAT_VERSION, cls._from_stored)

    @classmethod
    def _from_stored(cls, stored: dict) -> Split:
        split = from_table(cls, stored)
        if set(split.parts) != set(PARTS):
            raise EdgepitchError(f"parts must have the keys {', '.join(PARTS)}. Copy the file from its run again.")
        return split


def make_split(
    recordings: Iterable[Recording], *, by: str = "group", seed: int = 0, shares: Sequence[float] = SHARES
) -> Split:
    """Split each data set ``by`` "group" (speaker or source) or "file", so that each part draws on every set."""
    if by not in ("group", "file"):
        raise unknown("way to split", by, ("group", "file"))
    if len(shares) != len(PARTS) or min(shares) < 0 or shares[0] == 0 or not math.isclose(sum(shares), 1):
        raise EdgepitchError(f"A split takes three shares that add up to 1, such as {list(SHARES)}, not {shares}.")
    units: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for recording in recordings:
        units[recording.dataset][recording.group if by == "group" else recording.name].append(recording.name)
    parts: dict[str, dict[str, list[str]]] = {part: {} for part in PARTS}
    for dataset, members in units.items():
        # A hash orders them, since random generators may change between releases.
        order = sorted(members, key=lambda unit: hashlib.sha256(json.dumps([seed, unit]).encode()).digest())
        for part, count in zip(PARTS, _counts(len(order), shares)):
            parts[part][dataset] = sorted(name for unit in order[:count] for name in members[unit])
            del order[:count]
    for part, share in zip(PARTS, shares):
        if units and share and not any(parts[part].values()):
            remedy = "Split by file, or add" if by == "group" else "Add"
            raise EdgepitchError(f"There are too few {by}s to give the {part} part any. {remedy} recordings.")
    return Split(by, seed, parts)


def _counts(units: int, shares: Sequence[float]) -> tuple[int, int, int]:
    """Each held-out part gets at least one unit, while one is left to train on."""
    validation, test = (max(round(units * share), 1) if share else 0 for share in shares[1:])
    test = min(test, units - 1)
    validation = min(validation, units - 1 - test)
    return units - validation - test, validation, test
