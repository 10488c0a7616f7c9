"""What headers say of a recording's length. Where that is wrong or missing, libsndfile quietly reads less."""

from __future__ import annotations

import os
import re
import struct
from typing import BinaryIO, NamedTuple

_LAYOUTS = {b"RIFF": ("<4sI", b"data"), b"RF64": ("<4sI", b"data"), b"FORM": (">4sI", b"SSND")}
_FIRST_CHUNK = 12
_MOST_CHUNKS = 1000
# A recorder that cannot seek back writes 0, or a size just under 2 or 4 GiB.
_HUGE_SIZES = (range(0x7F000000, 0x80000001), range(0xFFFF0000, 1 << 32))
_MOST_PADDING = 4096
_TAG_OPENINGS = (b"ID3", b"TAG", b"APETAGEX")
_MP3_FRAME = re.compile(rb"\xff[\xe2\xe3\xf2\xf3\xfa\xfb]")
# The first frame may hold this mark, flags that promise two counts, the count of frames and the count of bytes.
_MP3_SIZE = re.compile(rb"(?:Xing|Info)\0\0\0[\x03\x07\x0b\x0f].{4}(.{4})", re.DOTALL)


class Payload(NamedTuple):
    """Where the samples start, and their size in bytes: ``promised`` is ``None`` if the header gives no true one."""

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
            elif name == b"data" and end - start - size > _MOST_PADDING:
                # A recorder that was killed, or piped, may leave the size of its first writes.
                unknown = not any(_starts_a_chunk(file, start + size + pad, end) for pad in (0, size % 2))
            return Payload(start, None if unknown else size, end - start)
        start += size + size % 2
    return None


def unmeasured_mp3_start(file: BinaryIO) -> int | None:
    """Where the first frame of an MP3 lies, or ``None`` if that frame states the recording's length."""
    start, opening = _past_tags(file, 0)
    return None if b"Xing" in opening or b"Info" in opening else start


def joined_parts(file: BinaryIO) -> list[range]:
    """The bytes of each MP3, WAV or AIFF recording in a file, which has several if ``cat`` made it."""
    end = file.seek(0, os.SEEK_END)
    starts = [0]
    while (following := _next_recording(file, starts[-1])) is not None:
        starts.append(following)
    return [range(start, stop) for start, stop in zip(starts, [*starts[1:], end])]


def _next_recording(file: BinaryIO, start: int) -> int | None:
    start, opening = _past_tags(file, start)
    if opening[:4] in (b"RIFF", b"FORM"):
        size = 8 + int.from_bytes(opening[4:8], "little" if opening[:4] == b"RIFF" else "big")
        start, following = _past_tags(file, start + size)
        return start if following[:4] == opening[:4] else None
    if _MP3_FRAME.match(opening) and (stated := _MP3_SIZE.search(opening)) and any(stated[1]):
        start, following = _past_tags(file, start + int.from_bytes(stated[1], "big"))
        return start if _MP3_FRAME.match(following) else None
    return None


def _past_tags(file: BinaryIO, start: int) -> tuple[int, bytes]:
    """The first place from ``start`` that is not in an ID3 or APE tag, and the bytes there."""
    while True:
        file.seek(start)
        opening = file.read(64)
        if opening.startswith(b"ID3"):
            start += 10 + sum(byte << shift for byte, shift in zip(opening[6:10], (21, 14, 7, 0)))
        elif opening.startswith(b"TAG"):
            start += 128
        elif opening.startswith(b"APETAGEX"):
            start += 32 + int.from_bytes(opening[12:16], "little")
        else:
            return start, opening


def _starts_a_chunk(file: BinaryIO, start: int, end: int) -> bool:
    file.seek(start)
    opening = file.read(8)
    fits = start + int.from_bytes(opening[4:], "little") <= end
    return opening.startswith((*_TAG_OPENINGS, *_LAYOUTS)) or bool(fits and re.match(rb"[ -~]{4}", opening))
