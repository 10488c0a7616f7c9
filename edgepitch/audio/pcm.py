"""Raw PCM from a pipe."""

from __future__ import annotations

import warnings
from typing import Any, Generator

import numpy as np

from edgepitch.errors import EdgepitchError, EdgepitchWarning, unknown

#: By ffmpeg's names: the bytes in a sample, and the type that holds it.
ENCODINGS = {"u8": (1, "u1"), "s16le": (2, "<i2"), "s24le": (3, "<i4"), "s32le": (4, "<i4"), "f32le": (4, "<f4")}

_READ_BYTES = 1 << 16
_FEWEST_BYTES_JUDGED = 256
_FILE_OPENINGS = (b"RIFF", b"FORM", b"fLaC", b"OggS", b"ID3\3", b"ID3\4")


def pcm_chunks(pipe: Any, encoding: str, channels: int) -> Generator[np.ndarray, None, None]:
    """Interleaved samples as ``[frames, channels]``, each chunk as soon as it arrives."""
    if encoding not in ENCODINGS:
        raise unknown("encoding", encoding, ENCODINGS)
    width, dtype = ENCODINGS[encoding]
    read = getattr(pipe, "read1", pipe.read)  # a buffered read() would wait for the full count
    data = read(_READ_BYTES)
    if data[:4] in _FILE_OPENINGS:
        raise EdgepitchError(
            "The input is an audio file with a header, not raw PCM. Record with `arecord -t raw` or "
            "`ffmpeg ... -f s16le -`, or give the file to `edgepitch track -`."
        )
    unjudged = encoding != "f32le"
    while data:
        whole = len(data) - len(data) % (width * channels)
        octets = np.frombuffer(data, np.uint8, whole)
        if width == 3:
            octets = np.pad(octets.reshape(-1, 3), ((0, 0), (1, 0)))
        chunk = octets.view(dtype).reshape(-1, channels)
        if encoding == "f32le" and not np.isfinite(chunk).all():
            raise EdgepitchError("As f32le, the input holds NaN or infinity. Check --encoding: integers read so.")
        if unjudged and np.count_nonzero(octets) >= _FEWEST_BYTES_JUDGED:
            unjudged = False
            _warn_of_floats(data, encoding)
        yield chunk
        more = read(_READ_BYTES)
        if not more and whole < len(data):
            message = f"The input ends inside a sample. Check that it is {encoding} with {channels} channel(s)."
            warnings.warn(message, EdgepitchWarning, stacklevel=2)
        data = more and data[whole:] + more


def _warn_of_floats(data: bytes, encoding: str) -> None:
    """Floats read as integers still have a pitch, but a wrong one. Integers read as floats are wildly out of range."""
    sizes = np.abs(np.frombuffer(data, "<f4", len(data) // 4))
    if ((sizes == 0) | ((sizes > 1e-12) & (sizes < 4))).all():
        message = f"The input looks like 32-bit floats, not {encoding}. If it is, give --encoding f32le."
        warnings.warn(message, EdgepitchWarning, stacklevel=2)
