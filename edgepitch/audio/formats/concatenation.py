"""Dividing a file into the recordings that it holds: several, if it is a chain or if ``cat`` made it."""

from __future__ import annotations

import os
import re
from typing import BinaryIO

from edgepitch.audio.formats.headers import find_payload
from edgepitch.audio.formats.mpeg import SYNC, mpeg_parts
from edgepitch.audio.formats.ogg import ogg_parts
from edgepitch.audio.formats.scanning import Part, past_tags, read_at, search

# The mark, and the header of the block that must come first.
_FLAC = re.compile(rb"fLaC[\0\x80]\0\0\x22")
# MP4, Matroska, AVI, Flash, ASF, MPEG programs and AAC. They may hold MPEG frames among other things.
_FOR_FFMPEG = re.compile(
    rb".{4}(ftyp|moov|mdat|wide)|\x1aE\xdf\xa3|RIFF|OggS|FLV|0&\xb2u|\0\0\x01\xba|\xff[\xf0\xf1\xf8\xf9]", re.DOTALL
)


def find_parts(file: BinaryIO) -> list[Part]:
    """The recordings of a file whose first bytes tell its format. Any other file is one part."""
    end = file.seek(0, os.SEEK_END)
    start = past_tags(file, 0, end)
    opening = read_at(file, start, 8)
    parts = []
    if opening.startswith(b"OggS"):
        parts = ogg_parts(file, start, end)
    elif SYNC.match(read_at(file, start, 3)) and (start == 0 or read_at(file, 0, 3) == b"ID3"):
        parts = mpeg_parts(file, start, end)
    elif _FLAC.match(opening):
        starts = [start]
        while starts[-1] < end:
            starts.append(search(file, _FLAC, starts[-1] + 1, end))
        parts = [Part(range(*span)) for span in zip(starts, starts[1:])]
    elif opening.startswith((b"RIFF", b"FORM")):
        parts = _chunked_parts(file, start, end)
    return parts or [Part(range(end))]


def buried_mpeg_parts(file: BinaryIO) -> list[Part]:
    """The MPEG audio of a file that begins with something else, such as padding or the end of a frame."""
    return mpeg_parts(file, 0, file.seek(0, os.SEEK_END))


def is_for_ffmpeg(file: BinaryIO) -> bool:
    """Whether a file that libsndfile does not recognise is of a known format, so that nothing should be guessed."""
    starts = (0, past_tags(file, 0, file.seek(0, os.SEEK_END)))
    return any(_FOR_FFMPEG.match(read_at(file, start, 8)) for start in starts)


def _chunked_parts(file: BinaryIO, start: int, end: int) -> list[Part]:
    mark = read_at(file, start, 4)
    starts = [start]
    while True:
        size = 8 + int.from_bytes(read_at(file, starts[-1] + 4, 4), "little" if mark == b"RIFF" else "big")
        following = past_tags(file, starts[-1] + size, end)
        if read_at(file, following, 4) != mark:
            break
        starts.append(following)
    if len(starts) == 1 and (payload := find_payload(file)) and payload.mpeg:
        size = payload.present if payload.promised is None else min(payload.present, payload.promised)
        frames = mpeg_parts(file, payload.start, payload.start + size)
        return [part._replace(damaged=part.damaged or payload.cut_short) for part in frames]
    return [Part(range(*span)) for span in zip(starts, [*starts[1:], end])]
