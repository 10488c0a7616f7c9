"""Looking through the bytes of an audio file, in constant memory."""

from __future__ import annotations

import re
from typing import BinaryIO, NamedTuple

TAG_OPENINGS = (b"ID3", b"TAG", b"APETAGEX")

_FIRST_READ, _LARGEST_READ = 1 << 8, 1 << 20
_LONGEST_PATTERN = 16
_NOT_ZERO = re.compile(rb"[^\0]")


class Part(NamedTuple):
    """The bytes of one recording within a file, which libsndfile can decode as a file of their own."""

    span: range
    #: Whether the scan found audio missing from it.
    damaged: bool = False
    #: Whether it is an MP3 that does not state its length.
    unmeasured: bool = False


def read_at(file: BinaryIO, start: int, count: int) -> bytes:
    """Up to ``count`` bytes from ``start``."""
    file.seek(start)
    return file.read(count)


def search(file: BinaryIO, pattern: re.Pattern[bytes], start: int, stop: int) -> int:
    """Where a short pattern next begins, or ``stop`` if it does not begin before that."""
    size = _FIRST_READ
    while start < stop:
        if found := pattern.search(read_at(file, start, size + _LONGEST_PATTERN)):
            return min(start + found.start(), stop)
        start, size = start + size, min(2 * size, _LARGEST_READ)
    return stop


def past_tags(file: BinaryIO, start: int, stop: int) -> int:
    """The first place from ``start`` that is neither in an ID3 or APE tag nor padding, or else ``stop``."""
    while (start := search(file, _NOT_ZERO, start, stop)) < stop:
        opening = read_at(file, start, 24).ljust(24, b"\0")
        if opening.startswith(b"ID3"):
            footer = 10 * bool(opening[5] & 0x10)
            start += 10 + sum(byte << shift for byte, shift in zip(opening[6:10], (21, 14, 7, 0))) + footer
        elif opening.startswith(b"TAG"):
            start += 128
        elif opening.startswith(b"APETAGEX"):
            start += 32 + int.from_bytes(opening[12:16], "little")
        else:
            break
    return min(start, stop)
