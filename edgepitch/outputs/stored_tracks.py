"""Reading back a track that was saved frame by frame."""

from __future__ import annotations

import contextlib
import json
import os
import re
import zipfile
import zlib
from typing import Any

import numpy as np

from edgepitch.errors import EdgepitchError, unknown
from edgepitch.files import PathLike
from edgepitch.outputs.frame_formats import COLUMNS, FORMAT_VERSION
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
_PARTIAL_FORMATS = {
    b"MThd": "MIDI notes",
    b"start,end,": "notes",
    b"File type = ": "the voiced points alone",
    **dict.fromkeys((b"\x89PNG", b"<?xml"), "a picture"),
}


def read_track(path: PathLike) -> dict[str, np.ndarray]:
    """The arrays of a stored track by name, checked. Only ``loudness`` may be absent."""
    _refuse_other_outputs(path)
    text = None if zipfile.is_zipfile(path) else read_text(path, "track", MAX_TRACK_BYTES)
    try:
        stored = _unpacked(path) if text is None else _parsed(text)
        if "channel" in stored:
            raise EdgepitchError("It holds a track for each channel. Keep one channel's rows, and drop that column.")
        for name in _ARRAYS:
            if name not in stored and name != "loudness":
                raise EdgepitchError(f"The key {name!r} is missing. Track the recording again.")
        arrays = {name: _checked(name, values) for name, values in stored.items()}
        for name, values in arrays.items():
            if len(values) != len(arrays["time"]):
                raise EdgepitchError(f"{name} has {len(values)} values for {len(arrays['time'])} times. Give one each.")
    except EdgepitchError as error:
        raise EdgepitchError(f"Cannot load {path} as a track. {error}") from error
    return arrays


def _refuse_other_outputs(path: PathLike) -> None:
    """Formats that we write, but which leave out some of a track."""
    with contextlib.suppress(OSError, TypeError, ValueError):
        if os.path.isfile(path):
            with open(path, "rb") as file:
                opening = file.read(64)
            for start, content in _PARTIAL_FORMATS.items():
                if opening.startswith(start):
                    raise EdgepitchError(
                        f"{path} holds {content}, and not a track's frames. Track the recording again, and save it as "
                        "CSV, JSON or NPZ."
                    )


def _parsed(text: str) -> dict[str, Any]:
    first_line = text.lstrip().partition("\n")[0]
    if re.match(r'\{ *"time": *[-\d]', first_line):
        return _from_json_lines(text)
    return parse_stored(text, FORMAT_VERSION) if first_line.startswith(("{", "[")) else _from_csv(text)


def _from_json_lines(text: str) -> dict[str, Any]:
    try:
        rows = [json.loads(line) for line in text.split("\n") if line.strip()]
        return {name: [row[name] for row in rows] for name in rows[0]}
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise EdgepitchError(f"Its lines are not all frames ({error}). Copy it again.") from error


def _from_csv(text: str) -> dict[str, Any]:
    """As we write it, or as a spreadsheet or pandas saves it again."""
    header, _, body = text.lower().strip().replace('"', "").partition("\n")
    separator = next((mark for mark in ";\t" if mark in header), ",")
    names = [name.strip() for name in header.split(separator)]
    body = (body if separator == "," else body.replace(",", ".")).replace("true", "1").replace("false", "0")
    lines = [line for line in body.split("\n") if line.strip(f"{separator} \t")]
    columns = [index for index, name in enumerate(names) if name in (*_ARRAYS, "channel")]
    if "time" not in names:
        raise EdgepitchError(f"It is not JSON, and its first line is not a header. Begin it with {','.join(COLUMNS)}.")
    try:
        table = (
            np.loadtxt(lines, delimiter=separator, comments=None, usecols=columns, ndmin=2)
            if lines
            else np.empty((0, len(columns)))
        )
    except (ValueError, IndexError) as error:
        raise EdgepitchError(f"Its rows are not all numbers ({str(error)[:120]}). Correct that row.") from error
    return {names[index]: values for index, values in zip(columns, table.T)}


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
