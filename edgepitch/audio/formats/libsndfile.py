"""Decoding one recording with libsndfile, to its true end."""

from __future__ import annotations

import contextlib
import os
import re
import tempfile
import threading
from typing import Any, BinaryIO, Iterator

import numpy as np
import soundfile

from edgepitch.audio.formats.decoded import Decoded
from edgepitch.audio.formats.headers import find_payload
from edgepitch.audio.formats.scanning import Part
from edgepitch.audio.limits import block_frames

_UNKNOWN_LENGTH = 1 << 62
_COPY_BYTES = 1 << 20


class _ForwardReader(soundfile.SoundFile):
    def seekable(self) -> bool:
        # soundfile seeks after every read if it can, which fails in a FLAC of unknown length and garbles an MP3.
        return False


def by_content(path: str, part: Part, stack: contextlib.ExitStack) -> Decoded:
    """One part of a file, in the format that its bytes show."""
    file: BinaryIO = stack.enter_context(open(path, "rb", buffering=0))  # noqa: SIM115
    if part.unmeasured:
        return _decoded(stack.enter_context(_piped_reader(file, part.span)), part.damaged)
    if part.span != range(file.seek(0, os.SEEK_END)):
        file = stack.enter_context(_copy_of(file, part.span))
    payload = find_payload(file)
    sound = stack.enter_context(_reader(file))
    if payload is None:
        return _decoded(sound, part.damaged or _logs_a_shortfall(sound.extra_info))
    if payload.promised is None and sound.format != "AIFF" and soundfile.check_format("RAW", sound.subtype):
        with open(path, "rb", buffering=0) as whole:
            samples = stack.enter_context(_copy_of(whole, part.span[payload.start :]))
        layout = {"samplerate": sound.samplerate, "channels": sound.channels, "subtype": sound.subtype}
        sound = stack.enter_context(_reader(samples, format="RAW", endian="LITTLE", **layout))
    return _decoded(sound, payload.cut_short)


def by_name(path: str, stack: contextlib.ExitStack) -> Decoded:
    """A file with no header: Sound Designer II keeps it in another file, and GSM, VOX and old AU have none."""
    sound = stack.enter_context(_ForwardReader(path if os.name == "nt" else os.fsencode(path)))
    if sound.subtype == "ULAW":  # libsndfile has not gone back over the bytes in which it looked for a header
        sound.seek(0)
    return _decoded(sound, False)


def _reader(file: BinaryIO, **raw_format: Any) -> _ForwardReader:
    # A descriptor has no extension to mislead; a copy of it, since libsndfile closes one that it cannot read.
    file.seek(0)
    return _ForwardReader(os.dup(file.fileno()), **raw_format)


def _logs_a_shortfall(log: str) -> bool:
    return any(0 < int(real) < int(said) < 1 << 31 for said, real in re.findall(r"(\d+) \(should be (\d+)\)", log))


def _pour(file: BinaryIO, span: range, into: BinaryIO) -> None:
    file.seek(span.start)
    for start in span[::_COPY_BYTES]:
        unwritten = file.read(min(_COPY_BYTES, span.stop - start))
        while unwritten:
            unwritten = unwritten[into.write(unwritten) :]


@contextlib.contextmanager
def _copy_of(file: BinaryIO, span: range) -> Iterator[BinaryIO]:
    with tempfile.TemporaryFile(buffering=0) as copy:
        _pour(file, span, copy)
        yield copy


@contextlib.contextmanager
def _piped_reader(file: BinaryIO, span: range) -> Iterator[_ForwardReader]:
    """libsndfile guesses the length of an MP3 file that states none, and stops there. A pipe it reads to the end."""
    outlet, inlet = os.pipe()

    def pour() -> None:
        with contextlib.suppress(OSError), open(inlet, "wb", buffering=0) as pipe:
            _pour(file, span, pipe)

    thread = threading.Thread(target=pour, daemon=True)
    thread.start()
    try:
        with _ForwardReader(os.dup(outlet)) as sound:
            yield sound
    finally:
        os.close(outlet)
        thread.join()


def _decoded(sound: _ForwardReader, known_damage: bool) -> Decoded:
    frames, failed = 0, False

    def blocks() -> Iterator[np.ndarray]:
        nonlocal frames, failed
        size = block_frames(sound.samplerate, sound.channels)
        while not failed and frames < sound.frames:
            # Reading no further than the stated end keeps the decoder out of any tag after it.
            wanted = min(size, sound.frames - frames)
            block = np.full((wanted, sound.channels), np.nan, np.float32)  # shows how far a failed read came
            try:
                block = sound.read(out=block)
            except soundfile.LibsndfileError:
                failed, block = True, block[: np.count_nonzero(~np.isnan(block[:, -1]))]
            frames += len(block)
            if len(block):
                yield block
            if len(block) < wanted:
                break

    def damaged() -> bool:
        # An MP3's stated length is an estimate, and its frames have been counted already.
        stated = sound.frames < _UNKNOWN_LENGTH and not sound.subtype.startswith("MPEG")
        return known_damage or failed or (stated and frames < sound.frames)

    return Decoded(sound.samplerate, sound.channels, blocks(), damaged)
