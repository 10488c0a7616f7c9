"""Reading text files as people and their programs save them."""

from __future__ import annotations

import codecs

from edgepitch.errors import EdgepitchError
from edgepitch.files import PathLike

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: PathLike, kind: str, limit: int, *, any_code_page: bool = False) -> str:
    """The text of a ``kind`` ("recipe", "label") of file of at most ``limit`` bytes, with plain newlines.

    A legacy code page cannot be told from the bytes, so it is an error, unless ``any_code_page`` says that only the
    ASCII characters matter.
    """
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise EdgepitchError(f"Cannot read the {kind} file {path}: {error.strerror}. Check its name.") from error
    if len(data) > limit:
        raise EdgepitchError(
            f"{path} is over {limit / 2**20:g} MiB, the limit for a {kind} file. Check that it is the right file."
        )
    encoding = _encoding(data)
    try:
        text = data.decode(encoding, "replace" if any_code_page else "strict")
    except UnicodeDecodeError as error:
        line = _plain_newlines(data[: error.start].decode(encoding, "replace")).count("\n") + 1
        raise EdgepitchError(
            f"{path}, line {line}: this is not {encoding.upper()} text. Save the {kind} file as UTF-8."
        ) from error
    if "\0" in text:
        raise EdgepitchError(f"{path} holds binary data, not text. Save the {kind} file as plain text in UTF-8.")
    # DOS tools end a file with Ctrl-Z.
    return _plain_newlines(text.lstrip("\ufeff").rstrip("\x1a"))


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows in the zero half of each ASCII character.
    start = data[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _plain_newlines(text: str) -> str:
    # "\r\r\n" is what Windows makes of a CSV writer's "\r\n".
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
