"""Versioned JSON files: splits and reports."""

from __future__ import annotations

import json
from typing import Any, Callable, TypeVar

from edgepitch.errors import EdgepitchError
from edgepitch.files import PathLike, replacing
from edgepitch.text import read_text

MAX_BYTES = 128 * 2**20

Stored = TypeVar("Stored")


def stored_json(version: int, fields: dict[str, Any]) -> str:
    return json.dumps({"version": version, **fields}, indent=2, allow_nan=False)


def write_stored(path: PathLike, version: int, fields: dict[str, Any]) -> None:
    with replacing(path) as temporary:
        temporary.write_text(stored_json(version, fields) + "\n")


def read_stored(path: PathLike, kind: str, newest: int, build: Callable[[dict[str, Any]], Stored]) -> Stored:
    """Hand the fields of a file of version ``newest`` or older to ``build``."""
    text = read_text(path, kind, MAX_BYTES)
    try:
        fields = json.loads(text)
        if (version := fields.pop("version")) > newest:
            raise EdgepitchError(f"{path} has format {version}, and this edgepitch reads up to {newest}. Upgrade it.")
        return build(fields)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise EdgepitchError(f"{path} is not a {kind} that edgepitch wrote ({error!r}). Check its name.") from error
