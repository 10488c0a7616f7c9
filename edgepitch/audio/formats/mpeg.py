"""Finding the frames of MPEG audio, layers I to III.

libsndfile knows an MP3 only by its first bytes, and reads as much as the first frame suggests. So padded files,
captures of a stream and joined files are cut here into runs of whole frames.
"""

from __future__ import annotations

import functools
import re
from typing import BinaryIO, NamedTuple

from edgepitch.audio.formats.scanning import Part, past_tags, read_at, search

SYNC = re.compile(rb"\xff[\xe2-\xe7\xf2-\xf7\xfa-\xff][\x10-\xef]")

_MPEG_1 = 3
_RATES = {_MPEG_1: (44100, 48000, 32000), 2: (22050, 24000, 16000), 0: (11025, 12000, 8000)}
_LOW_KBPS = (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160)
# By whether it is MPEG-1, and by layer: the samples in a frame, and the bit rates.
_LAYERS = {
    (True, 1): (384, (32, 64, 96, 128, 160, 192, 224, 256, 288, 320, 352, 384, 416, 448)),
    (True, 2): (1152, (32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384)),
    (True, 3): (1152, (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320)),
    (False, 1): (384, (32, 48, 56, 64, 80, 96, 112, 128, 144, 160, 176, 192, 224, 256)),
    (False, 2): (1152, _LOW_KBPS),
    (False, 3): (576, _LOW_KBPS),
}
# An encoder's first frame holds no audio, but this mark, flags that promise a count of frames, and that count.
_XING = re.compile(rb"(?:Xing|Info)\0\0\0[\x01\x03\x05\x07\x09\x0b\x0d\x0f](.{4})", re.DOTALL)
_OPENING_BYTES = 50
# Any bytes hold a few headers by chance, but not this many that each lead to the next.
_CONVINCING_FRAMES = 4
_MOST_JUNK = 1 << 20
# Encoders differ on whether the count includes the frame that holds it.
_MISCOUNT = 1


class _Frame(NamedTuple):
    size: int
    #: What stays the same throughout a recording: layer, sample rate and whether it is mono.
    kind: tuple[int, int, bool]


def mpeg_parts(file: BinaryIO, start: int, stop: int) -> list[Part]:
    """Each unbroken run of frames between two places in a file. There are none if it is not MPEG audio."""
    parts: list[Part] = []
    captured = False
    while True:
        expected = past_tags(file, start, stop)
        first = _first_frame(file, expected, stop)
        if first is None:
            break
        if first > expected and parts:
            parts[-1] = parts[-1]._replace(damaged=True)
        captured = captured or first > expected
        part, start = _run(file, first, stop)
        parts.append(part)
    # A capture that began in the middle of a frame ends in the middle of one too, and has lost nothing.
    if parts and not captured and SYNC.match(read_at(file, start, min(3, stop - start))):
        parts[-1] = parts[-1]._replace(damaged=True)
    return parts


def _first_frame(file: BinaryIO, start: int, stop: int) -> int | None:
    limit = min(stop, start + _MOST_JUNK)
    while (start := search(file, SYNC, start, limit)) < limit:
        if _leads_on(file, start, stop):
            return start
        start += 1
    return None


def _leads_on(file: BinaryIO, start: int, stop: int) -> bool:
    kinds = set()
    for _ in range(_CONVINCING_FRAMES):
        frame = _frame(read_at(file, start, 4))
        if frame is None or start + frame.size > stop:
            return False
        kinds.add(frame.kind)
        start += frame.size
    return len(kinds) == 1


def _run(file: BinaryIO, first: int, stop: int) -> tuple[Part, int]:
    """The frames from ``first`` to a break, another kind of frame or another recording's first; and where they end."""
    opening = read_at(file, first, _OPENING_BYTES)
    leader, stated = _frame(opening[:4]), _XING.search(opening)
    assert leader is not None
    end, count = first + leader.size, 0
    while True:
        opening = read_at(file, end, _OPENING_BYTES)
        frame = _frame(opening[:4])
        if frame is None or frame.kind != leader.kind or end + frame.size > stop or _XING.search(opening):
            break
        end, count = end + frame.size, count + 1
    if stated is None:
        return Part(range(first, end), unmeasured=True), end
    missing = int.from_bytes(stated[1], "big") - count
    if missing < -_MISCOUNT:  # a count that is too low would stop the decoder
        return Part(range(first + leader.size, end), unmeasured=True), end
    return Part(range(first, end), damaged=missing > _MISCOUNT), end


@functools.lru_cache(maxsize=1024)
def _frame(header: bytes) -> _Frame | None:
    if len(header) < 4 or not SYNC.match(header) or header[2] >> 2 & 3 == 3:
        return None
    version, layer = header[1] >> 3 & 3, 4 - (header[1] >> 1 & 3)
    rate = _RATES[version][header[2] >> 2 & 3]
    samples, bit_rates = _LAYERS[version == _MPEG_1, layer]
    slot = 4 if layer == 1 else 1
    slots = samples * 125 * bit_rates[(header[2] >> 4) - 1] // (rate * slot) + (header[2] >> 1 & 1)
    return _Frame(slots * slot, (layer, rate, header[3] >> 6 == 3))
