"""Finding the checkpoint that an ONNX file came from. It needs neither torch nor onnx.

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
from edgepitch.runtime.model_file import read_description, read_metadata
from edgepitch.stored import read_stored, write_stored

#: Holds the checkpoint's SHA-256, or the name of a network that was exported without one.
CHECKPOINT_KEY = "edgepitch.checkpoint"
NOTE_VERSION = 1

_SUFFIXES = (".pt", ".pth", ".ckpt")


def remember(checkpoint: PathLike) -> str:
    """Note where a checkpoint is, and return the value for ``CHECKPOINT_KEY``."""
    path = Path(checkpoint)
    if not path.is_file():
        return os.fspath(checkpoint)
    digest = _digest(path)
    with contextlib.suppress(EdgepitchError):  # an export does not depend on a writable cache
        write_stored(_note(digest), NOTE_VERSION, {"path": str(path.resolve())})
    return digest


def find_checkpoint(onnx_path: PathLike) -> Path | str | None:
    """The very checkpoint, where it lay or beside the file; or an untrained network's name; or None."""
    path = Path(onnx_path)
    origin = read_metadata(path).get(CHECKPOINT_KEY, "")
    if origin == read_description(path).network:
        return origin
    if not re.fullmatch("[0-9a-f]{64}", origin):
        return None
    candidates = [path.with_name(Path(path.stem).stem + suffix) for suffix in _SUFFIXES]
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
