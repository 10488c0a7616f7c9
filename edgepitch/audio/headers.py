"""What headers say of a recording's length. Where that is wrong or missing, libsndfile quietly reads less."""

from __future__ import annotations

import os
import struct
from typing import BinaryIO, NamedTuple

_LAYOUTS = {b"RIFF": ("<4sI", b"data"), b"RF64": ("<4sI", b"data"), b"FORM": (">4sI", b"SSND")}
_FIRST_CHUNK = 12
_MOST_CHUNKS = 1000
# A recorder that cannot seek back writes 0, or a size just under 2 or 4 GiB.
_HUGE_SIZES = (range(0x7F000000, 0x80000001), range(0xFFFF0000, 1 << 32))


class Payload(NamedTuple):
    """Where the samples start, and their size in bytes: ``promised`` is ``None`` if the header gives none."""

    start: int
    promised: int | None
    present: int


def find_payload(file: BinaryIO) -> Payload | None:
    end = file.seek(0, os.SEEK_END)
    file.seek(0)
    layout, wanted = _LAYOUTS.get(file.read(4), ("", b""))
    start, long_size = _FIRST_CHUNK, None
    for _ in range(_MOST_CHUNKS):
        if not layout or start + 8 > end:
            break
        file.seek(start)
        name, size = struct.unpack(layout, file.read(8))
        start += 8
        if name == b"ds64":  # RF64 keeps the true size here, after that of the file
            long_size = int.from_bytes(file.read(16)[8:], "little")
        elif name == wanted:
            size = size if long_size is None else long_size
            unknown = any(size in sizes for sizes in _HUGE_SIZES) and not 0 <= end - start - size < 1 << 20
            if size == 0:  # either that, or a truly empty recording with its tags after it
                unknown = file.read(4) not in (b"", b"LIST", b"id3 ", b"ID3 ")
            return Payload(start, None if unknown else size, end - start)
        start += size + size % 2
    return None


def unmeasured_mp3_start(file: BinaryIO) -> int | None:
    """Where the first frame of an MP3 lies, or ``None`` if that frame states the recording's length."""
    start = file.seek(0)
    while (opening := file.read(64)).startswith(b"ID3"):
        start = file.seek(start + 10 + sum(byte << shift for byte, shift in zip(opening[6:10], (21, 14, 7, 0))))
    return None if b"Xing" in opening or b"Info" in opening else start
