"""The container of the kernel's weights: named matrices behind a version and a checksum. See docs/native.md."""

from __future__ import annotations

import struct
import zlib
from pathlib import Path
from typing import Any, BinaryIO, Mapping

import numpy as np

from edgepitch.errors import EdgepitchError

FORMAT_VERSION = 1
MAGIC = b"EPWEIGHT"

_HEADER, _ENTRY = struct.Struct("<8sII"), struct.Struct("<32sIII")
_FLOATS, _INTEGERS, _TEXT = range(3)
_CELL_BYTES, _LONGEST_TEXT = 4, 1 << 18


def packed(entries: Mapping[str, Any]) -> bytes:
    """A file of strings, and of numbers in up to two dimensions."""
    body = b"".join(_entry(name, value) for name, value in entries.items())
    return _HEADER.pack(MAGIC, FORMAT_VERSION, zlib.adler32(body)) + body


def _entry(name: str, value: Any) -> bytes:
    if isinstance(value, str):
        text = value.encode()
        kind, cells = _TEXT, np.frombuffer(text + bytes(_CELL_BYTES - len(text) % _CELL_BYTES), "<u4")
    else:
        cells = np.asarray(value)
        kind, cells = (_FLOATS, cells.astype("<f4")) if cells.dtype.kind == "f" else (_INTEGERS, cells.astype("<u4"))
    return _ENTRY.pack(name.encode(), kind, *np.atleast_2d(cells).shape) + cells.tobytes()


def read_texts(file: BinaryIO, path: Path) -> dict[str, str]:
    """The strings of a file, which come first. Only the kernel judges the rest."""
    header = file.read(_HEADER.size)
    if len(header) < _HEADER.size or not header.startswith(MAGIC):
        raise EdgepitchError(f"{path} is not a file of weights. Give the one that `edgepitch export` wrote.")
    if _HEADER.unpack(header)[1] > FORMAT_VERSION:
        raise EdgepitchError(f"{path} was written by a later release. Upgrade edgepitch.")
    texts = {}
    while len(entry := file.read(_ENTRY.size)) == _ENTRY.size:
        name, kind, rows, columns = _ENTRY.unpack(entry)
        if kind != _TEXT or rows * columns > _LONGEST_TEXT:
            break
        parts = name, file.read(_CELL_BYTES * rows * columns)
        name, text = (part.rstrip(b"\0").decode(errors="replace") for part in parts)
        texts[name] = text
    return texts
