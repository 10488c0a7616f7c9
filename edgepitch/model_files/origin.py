"""Finding the checkpoint that an ONNX file came from.

The file carries only its checkpoint's digest. Where the checkpoint lay is noted in this machine's cache.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import re
from pathlib import Path

from edgepitch.errors import EdgepitchError
from edgepitch.files import PathLike, cache_folder
from edgepitch.model_files.metadata import CHECKPOINT_KEY, read_description, read_metadata
from edgepitch.stored import read_stored, write_stored

NOTE_VERSION = 1
CHECKPOINT_SUFFIXES = (".pt", ".pth", ".ckpt")


def remember(checkpoint: PathLike) -> str:
    """Note where a checkpoint is, and return the value for ``CHECKPOINT_KEY``."""
    path = Path(checkpoint)
    if not path.is_file():
        return os.fspath(checkpoint)
    digest = _digest(path)
    with contextlib.suppress(EdgepitchError):  # an export does not depend on a writable cache
        write_stored(_note(digest), NOTE_VERSION, {"path": str(path.resolve())})
    return digest


def checkpoint_of(path: Path, stem: Path) -> Path | None:
    """The very checkpoint of an exported file, where it lay or beside it; or an untrained network's name; or None."""
    origin = read_metadata(path).get(CHECKPOINT_KEY, "")
    if origin == read_description(path).network and origin != "combnet":  # which once meant an untrained network, too
        return Path(origin)
    if not re.fullmatch("[0-9a-f]{64}", origin):
        return None
    candidates = [stem.with_name(stem.name + suffix) for suffix in CHECKPOINT_SUFFIXES]
    with contextlib.suppress(EdgepitchError):
        candidates.append(read_stored(_note(origin), "note", NOTE_VERSION, lambda fields: Path(fields["path"])))
    for candidate in candidates:
        with contextlib.suppress(OSError):
            if candidate.is_file() and _digest(candidate) == origin:
                return candidate
    return None


def _note(digest: str) -> Path:
    return cache_folder("origins") / f"{digest}.json"


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()
