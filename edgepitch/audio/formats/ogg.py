"""Finding the links of a chained Ogg file, of which libsndfile reads only the first."""

from __future__ import annotations

import re
from typing import BinaryIO

from edgepitch.audio.formats.scanning import Part, past_tags, read_at, search

_PAGE = re.compile(rb"OggS\0[\0-\7]")
_HEADER_BYTES, _MOST_SEGMENTS = 27, 255
_BEGINS_STREAM, _ENDS_STREAM = 2, 4


def ogg_parts(file: BinaryIO, start: int, stop: int) -> list[Part]:
    """Each link between two places in a file. A link opens with the first pages of all its streams."""
    parts: list[Part] = []
    flags = 0
    while (page := search(file, _PAGE, start, stop)) < stop:
        header = read_at(file, page, _HEADER_BYTES + _MOST_SEGMENTS).ljust(_HEADER_BYTES, b"\0")
        segments = header[_HEADER_BYTES - 1]
        end = page + _HEADER_BYTES + segments + sum(header[_HEADER_BYTES:][:segments])
        if end > stop or (not header[5] & _ENDS_STREAM and end < stop and read_at(file, end, 4) != b"OggS"):
            start = page + 1  # the page is cut short, and another link may begin within the size that it states
            continue
        skipped = page > start and past_tags(file, start, page) < page
        if parts and skipped:
            parts[-1] = parts[-1]._replace(damaged=True)
        if header[5] & _BEGINS_STREAM and not flags & _BEGINS_STREAM:
            parts.append(Part(range(page, end), damaged=skipped))
        elif parts:
            parts[-1] = parts[-1]._replace(span=range(parts[-1].span.start, end))
        start, flags = end, header[5]
    # Radio stations leave the earlier links open, so only the last one must be closed.
    if parts and not (flags & _ENDS_STREAM and search(file, _PAGE, parts[-1].span.stop, stop) == stop):
        parts[-1] = parts[-1]._replace(damaged=True)
    return parts
