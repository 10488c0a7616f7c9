"""Reading back a track that was saved as JSON or NPZ."""

from __future__ import annotations

import zipfile
import zlib
from typing import Any

import numpy as np

from edgepitch.errors import EdgepitchError, unknown
from edgepitch.files import PathLike
from edgepitch.outputs.frame_formats import FORMAT_VERSION
from edgepitch.stored import check_version, parse_stored
from edgepitch.text import read_text

#: Of JSON text, or of an NPZ's arrays once unpacked. A day of audio takes about half of it.
MAX_TRACK_BYTES = 2**30

# Each array's type, and the limits of its values.
_ARRAYS = {
    "time": (np.float64, -1e9, 1e9),
    "frequency": (np.float64, 1e-3, 1e9),
    "confidence": (np.float32, 0, 1),
    "voiced": (np.bool_, 0, 1),
    "loudness": (np.float32, -1000, 1000),
}


def read_track(path: PathLike) -> dict[str, np.ndarray]:
    """The arrays of a stored track by name, checked. Only ``loudness`` may be absent."""
    text = None if zipfile.is_zipfile(path) else read_text(path, "track", MAX_TRACK_BYTES)
    try:
        stored = _unpacked(path) if text is None else parse_stored(text, FORMAT_VERSION)
        for name in _ARRAYS:
            if name not in stored and name != "loudness":
                raise EdgepitchError(f"The key {name!r} is missing. Track the recording again.")
        arrays = {name: _checked(name, values) for name, values in stored.items()}
        for name, values in arrays.items():
            if len(values) != len(arrays["time"]):
                raise EdgepitchError(f"{name} has {len(values)} values for {len(arrays['time'])} times. Give one each.")
    except EdgepitchError as error:
        raise EdgepitchError(f"Cannot load {path} as a JSON or NPZ track. {error}") from error
    return arrays


def _unpacked(path: PathLike) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_TRACK_BYTES:
                raise EdgepitchError("Its arrays are over the limit of 1 GiB. Track the recording in parts.")
        with np.load(path, allow_pickle=False) as arrays:
            stored = dict(arrays)
    except (OSError, EOFError, MemoryError, RuntimeError, ValueError, zipfile.BadZipFile, zlib.error) as error:
        raise EdgepitchError(f"It is damaged ({error}). Copy it again.") from error
    check_version(np.asarray(stored.pop("version", None)).tolist(), FORMAT_VERSION)
    return stored


def _checked(name: str, stored: Any) -> np.ndarray:
    if name not in _ARRAYS:
        raise unknown("key", name[:80], _ARRAYS)
    dtype, low, high = _ARRAYS[name]
    flat = not isinstance(stored, list) or set(map(type, stored)) <= {bool, int, float}
    values = np.asarray(stored if flat else None)
    if values.ndim != 1 or values.dtype.kind not in "biuf":
        raise EdgepitchError(f"{name} is not a list of numbers. Give one for each frame.")
    if len(wrong := np.flatnonzero(~((values >= low) & (values <= high)))):
        raise EdgepitchError(f"{name}[{wrong[0]}] is {values[wrong[0]]}. Keep it between {low:g} and {high:g}.")
    return values.astype(dtype)
