"""Reading JSON and TOML within limits, and the versioned JSON files that splits, plans and reports are kept in."""

from __future__ import annotations

import json
import re
import sys
from typing import Any, Callable, TypeVar

from edgepitch.errors import EdgepitchError, require
from edgepitch.files import PathLike, replacing
from edgepitch.schema import MAX_DEPTH, checked
from edgepitch.text import read_text

MAX_BYTES = 128 * 2**20
MAX_TOML_BYTES = 2**20

Stored = TypeVar("Stored")

# Each kind of string may lack its end, so that no text is scanned twice.
_TOML_STRING_OR_COMMENT = re.compile(
    r'''"""(?:\\.?|[^\\])*?(?:"{3,5}|\Z)|"(?:\\.|[^"\\\n])*"?|#[^\n]*''' r"""|'''.*?(?:'{3,5}|\Z)|'[^'\n]*'?""",
    re.DOTALL,
)
_TOML_DEEP_KEY = re.compile(rf"(?:\.[^.=,\n]*(?![^.=,\n])){{{MAX_DEPTH}}}")


def stored_json(version: int, fields: dict[str, Any]) -> str:
    """The text of a stored file: the fields after their format's version."""
    return json.dumps({"version": version, **fields}, indent=2, allow_nan=False)


def write_stored(path: PathLike, version: int, fields: dict[str, Any]) -> None:
    """Write the fields as JSON, after their format's version."""
    with replacing(path) as temporary:
        temporary.write_text(stored_json(version, fields) + "\n")


def read_stored(path: PathLike, kind: str, newest: int, build: Callable[[dict[str, Any]], Stored]) -> Stored:
    """Hand the fields of a file of version ``newest`` or older to ``build``, and name the file in any refusal."""
    text = read_text(path, kind, MAX_BYTES)
    try:
        return build(parse_stored(text, newest))
    except NewerFormatError as error:
        raise EdgepitchError(f"{path}: {error}") from error
    except EdgepitchError as error:
        raise EdgepitchError(f"{path} is not a {kind} that edgepitch can use. {error}") from error
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise EdgepitchError(f"{path} is not a {kind} that edgepitch wrote ({error!r}). Check its name.") from error


def parse_stored(text: str, newest: int) -> dict[str, Any]:
    """The fields of a JSON object whose version is ``newest`` or older, without that version."""
    try:
        fields = json.loads(text)
    except RecursionError as error:
        raise EdgepitchError(f"It is nested more than {MAX_DEPTH} deep. Check that it is the right file.") from error
    except ValueError as error:
        raise EdgepitchError(f"It is not valid JSON: {error}. Check that it is the right file, and whole.") from error
    if not isinstance(fields, dict) or "version" not in fields:
        raise EdgepitchError("The key 'version' is missing. Check that it is the right file.")
    check_version(fields.pop("version"), newest)
    return fields


class NewerFormatError(EdgepitchError):
    """A file is not damaged, but written by a later release."""


def check_version(version: Any, newest: int) -> None:
    """Refuse a stored version that is no whole number, or is later than ``newest``."""
    if checked(int, version, "version", (1, 2**63)) > newest:
        raise NewerFormatError(
            f"Its version, {version}, is newer than {newest}, the last known here. Upgrade edgepitch."
        )


def read_toml(path: PathLike, kind: str, extra: str) -> dict[str, Any]:
    """The table in a ``kind`` ("recipe", "spec") of TOML file. Before Python 3.11, ``extra`` brings the parser."""
    toml = require("tomllib" if sys.version_info >= (3, 11) else "tomli", extra)
    text = read_text(path, kind, MAX_TOML_BYTES)
    # The parser's time and memory grow with the square of a dotted key's length.
    bare = _TOML_STRING_OR_COMMENT.sub(lambda found: "\n" * found[0].count("\n"), text)
    if deep := _TOML_DEEP_KEY.search(bare):
        line = bare.count("\n", 0, deep.start())
        key = text.split("\n")[line].strip()[:40]
        raise EdgepitchError(f"{path}, line {line + 1}: the key {key}... has over {MAX_DEPTH} parts. Shorten it.")
    try:
        return toml.loads(text)
    except (ValueError, RecursionError) as error:  # TOMLDecodeError, or a number or nesting too large to parse
        raise EdgepitchError(
            f'{path} is not valid TOML: {error}. Write each line as key = value, with text in straight "quotes", '
            "decimal points in numbers and forward slashes in paths."
        ) from error
