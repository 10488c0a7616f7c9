"""Raw PCM, from a pipe or a socket."""

from __future__ import annotations

import warnings
from typing import Any, Callable, Generator

import numpy as np

from edgepitch.errors import EdgepitchError, EdgepitchWarning, unknown

#: By ffmpeg's names: the bytes in a sample, and the type that holds it.
ENCODINGS = {"u8": (1, "u1"), "s16le": (2, "<i2"), "s24le": (3, "<i4"), "s32le": (4, "<i4"), "f32le": (4, "<f4")}
DEFAULT_ENCODING, DEFAULT_SAMPLE_RATE = "s16le", 16000

_READ_BYTES = 1 << 16
_FEWEST_BYTES_JUDGED = 256
_FILE_OPENINGS = (b"RIFF", b"FORM", b"fLaC", b"OggS", b"ID3\3", b"ID3\4")


class PcmDecoder:
    """Interleaved samples, from bytes that are cut anywhere. ``warn`` hears of any doubt about their encoding."""

    def __init__(self, encoding: str, channels: int, warn: Callable[[str], None]) -> None:
        if encoding not in ENCODINGS:
            raise unknown("encoding", encoding, ENCODINGS)
        self._encoding, self._channels, self._warn = encoding, channels, warn
        self._width, self._dtype = ENCODINGS[encoding][0], np.dtype(ENCODINGS[encoding][1])
        #: One sample of every channel.
        self.frame_bytes = self._width * channels
        self._rest = self._opening = b""
        self._is_judged = False

    def __call__(self, data: bytes) -> np.ndarray:
        """The ``[frames, channels]`` that these bytes complete, in the encoding's own type."""
        if len(self._opening) < 4:
            self._check_opening(data)
        data = self._rest + data
        whole = len(data) - len(data) % self.frame_bytes
        data, self._rest = data[:whole], data[whole:]
        if not self._is_judged and whole - data.count(0) >= _FEWEST_BYTES_JUDGED:
            self._judge(data)
        if self._width == 3:
            data = np.pad(np.frombuffer(data, np.uint8).reshape(-1, 3), ((0, 0), (1, 0))).tobytes()
        chunk = np.frombuffer(data, self._dtype).reshape(-1, self._channels)
        if self._encoding == "f32le" and not np.isfinite(chunk).all():
            raise EdgepitchError(
                f"As f32le, channel {np.nonzero(~np.isfinite(chunk))[1][0]} of the input holds NaN or infinity. "
                + (
                    "Check the encoding, since integers read so."
                    if _seem_integers(data)
                    else "Mend its source, or send 0."
                )
            )
        return chunk

    def finish(self) -> None:
        """The input has ended."""
        if self._rest:
            form = f"{self._encoding} with {self._channels} channel(s)"
            self._warn(f"The input ends inside a sample. Check that it is {form}.")

    def _check_opening(self, data: bytes) -> None:
        self._opening = (self._opening + data[:4])[:4]
        if self._opening in _FILE_OPENINGS:
            raise EdgepitchError(
                "The input is an audio file with a header, not raw PCM. Record with `arecord -t raw` or "
                "`ffmpeg ... -f s16le -`, or give the file to `edgepitch track -` or to a server's /v1/track."
            )

    def _judge(self, data: bytes) -> None:
        """Floats read as integers or as narrower floats still have a pitch, but a wrong one."""
        self._is_judged = True
        if _seem_doubles(data):
            self._warn(f"The input looks like 64-bit floats, not {self._encoding}. If it is, convert it to f32le.")
        elif self._encoding != "f32le" and _plausible_floats(data).all():
            self._warn(f"The input looks like 32-bit floats, not {self._encoding}. If it is, give the encoding f32le.")


def _plausible_floats(data: bytes) -> np.ndarray:
    sizes = np.abs(np.frombuffer(data, "<f4", len(data) // 4))
    return (sizes == 0) | ((sizes > 1e-12) & (sizes < 4))


def _seem_doubles(data: bytes) -> bool:
    """As a float32, the upper half of a float64 from a millionth to 1 lies between 0.25 and 2. Sound passes 0 often."""
    halves = np.frombuffer(data, "<f4", len(data) // 4)[1::2]
    sizes = np.abs(halves[halves != 0])
    return bool((halves > 0).any() and (halves < 0).any() and ((sizes > 0.25) & (sizes < 2)).all())


def _seem_integers(data: bytes) -> bool:
    """Integers read as floats are wildly out of range. A fault upstream gives NaN among sound samples."""
    return bool(np.any(~_plausible_floats(data) & np.isfinite(np.frombuffer(data, "<f4"))))


def pcm_chunks(pipe: Any, encoding: str, channels: int) -> Generator[np.ndarray, None, None]:
    """Interleaved samples as ``[frames, channels]``, each chunk as soon as it arrives."""
    decode = PcmDecoder(encoding, channels, lambda message: warnings.warn(message, EdgepitchWarning, stacklevel=3))
    read = getattr(pipe, "read1", pipe.read)  # a buffered read() would wait for the full count
    while data := read(_READ_BYTES):
        yield decode(data)
    decode.finish()
