"""What WAV and AIFF headers say of a recording's length. Where that is wrong or missing, libsndfile reads less."""

from __future__ import annotations

import os
import re
import struct
from typing import BinaryIO, NamedTuple

from edgepitch.audio.formats.scanning import TAG_OPENINGS, read_at

_LAYOUTS = {b"RIFF": ("<4sI", b"data"), b"RF64": ("<4sI", b"data"), b"FORM": (">4sI", b"SSND")}
_FIRST_CHUNK = 12
_MOST_CHUNKS = 1000
# A recorder that cannot seek back writes 0, or a size just under 2 or 4 GiB.
_HUGE_SIZES = (range(0x7F000000, 0x80000001), range(0xFFFF0000, 1 << 32))
_MOST_PADDING = 4096
_MPEG_FORMATS = (b"\x50\0", b"\x55\0")


class Payload(NamedTuple):
    """Where the samples start, and their size in bytes: ``promised`` is ``None`` if the header gives no true one."""

    start: int
    promised: int | None
    present: int
    #: Whether they are MPEG frames.
    mpeg: bool

    @property
    def cut_short(self) -> bool:
        # Some writers count the byte that pads an odd size, and then leave it out.
        return self.promised is not None and self.present + self.present % 2 < self.promised


def find_payload(file: BinaryIO) -> Payload | None:
    """The samples of a WAV or AIFF file, or ``None`` for any other."""
    end = file.seek(0, os.SEEK_END)
    layout, wanted = _LAYOUTS.get(read_at(file, 0, 4), ("", b""))
    start, long_size, mpeg = _FIRST_CHUNK, None, False
    for _ in range(_MOST_CHUNKS):
        if not layout or start + 8 > end:
            break
        name, size = struct.unpack(layout, read_at(file, start, 8))
        start += 8
        if name == b"fmt ":
            mpeg = file.read(2) in _MPEG_FORMATS
        elif name == b"ds64":  # RF64 keeps the true size here, after that of the file
            long_size = int.from_bytes(file.read(16)[8:], "little")
        elif name == wanted:
            size = size if long_size is None else long_size
            unknown = any(size in sizes for sizes in _HUGE_SIZES) and not 0 <= end - start - size < 1 << 20
            if size == 0:  # either that, or a truly empty recording with its tags after it
                unknown = file.read(4) not in (b"", b"LIST", b"id3 ", b"ID3 ")
            elif name == b"data" and end - start - size > _MOST_PADDING:
                # A recorder that was killed, or piped, may leave the size of its first writes.
                unknown = not any(_starts_a_chunk(file, start + size + pad, end) for pad in (0, size % 2))
            return Payload(start, None if unknown else size, end - start, mpeg)
        start += size + size % 2
    return None


def _starts_a_chunk(file: BinaryIO, start: int, end: int) -> bool:
    opening = read_at(file, start, 8)
    fits = start + int.from_bytes(opening[4:], "little") <= end
    return opening.startswith((*TAG_OPENINGS, *_LAYOUTS)) or bool(fits and re.match(rb"[ -~]{4}", opening))
