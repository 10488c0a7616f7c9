"""Decoding an open file by its content: with libsndfile, and with ffmpeg for what that does not know."""

from __future__ import annotations

import contextlib
import os
import shutil
import struct
import subprocess
import tempfile
import warnings
from typing import IO, Any, BinaryIO, Iterator, NamedTuple

import numpy as np
import soundfile

from edgepitch.audio.headers import find_payload
from edgepitch.audio.limits import block_frames, checked_channels, checked_sample_rate
from edgepitch.errors import EdgepitchError, EdgepitchWarning

_UNKNOWN_LENGTH = 1 << 62
_AU_HEADER = struct.Struct(">4s5I")
_OGG_CUT_SHORT = ("lacks an end-of-stream", "without an End-Of-Stream", "Junk after the last page")


class Decoded(NamedTuple):
    """Blocks are float32 ``[frames, channels]``."""

    sample_rate: int
    channels: int
    blocks: Iterator[np.ndarray]


class _ForwardReader(soundfile.SoundFile):
    def seekable(self) -> bool:
        # soundfile seeks after every read if it can, which fails in a FLAC of unknown length and garbles an MP3.
        return False


@contextlib.contextmanager
def decode(path: str, name: str) -> Iterator[Decoded]:
    """Open the regular file at ``path``, which messages call ``name``."""
    with contextlib.ExitStack() as stack:
        try:
            file = stack.enter_context(open(path, "rb", buffering=0))
            decoded = _with_libsndfile(file, name, stack)
        except soundfile.LibsndfileError as error:
            decoded = _with_ffmpeg(path, name, error.error_string, stack)
        except OSError as error:
            raise EdgepitchError(f"Cannot read {name}: {error.strerror}. Check its name and permissions.") from error
        try:
            checked_sample_rate(decoded.sample_rate)
            checked_channels(decoded.channels)
        except EdgepitchError as error:
            raise EdgepitchError(f"Cannot use {name}. {error}") from error
        yield decoded


def _reader(file: IO[bytes], **raw_format: Any) -> _ForwardReader:
    # A descriptor has no extension to mislead; a copy of it, since libsndfile closes one that it cannot read.
    file.seek(0)
    return _ForwardReader(os.dup(file.fileno()), **raw_format)


def _with_libsndfile(file: BinaryIO, name: str, stack: contextlib.ExitStack) -> Decoded:
    payload = find_payload(file)
    sound = stack.enter_context(_reader(file))
    cut_short = any(sign in sound.extra_info for sign in _OGG_CUT_SHORT)
    if payload and payload.promised is not None:
        cut_short = payload.present < payload.promised
    elif payload and sound.format.startswith("WAV") and soundfile.check_format("RAW", sound.subtype):
        bare = stack.enter_context(tempfile.TemporaryFile())
        file.seek(payload.start)
        shutil.copyfileobj(file, bare)
        layout = {"samplerate": sound.samplerate, "channels": sound.channels, "subtype": sound.subtype}
        sound = stack.enter_context(_reader(bare, format="RAW", endian="LITTLE", **layout))
    return Decoded(sound.samplerate, sound.channels, _libsndfile_blocks(sound, name, cut_short))


def _libsndfile_blocks(sound: _ForwardReader, name: str, cut_short: bool) -> Iterator[np.ndarray]:
    size = block_frames(sound.samplerate, sound.channels)
    frames = 0
    while True:
        block = np.empty((size, sound.channels), np.float32)
        try:
            block = sound.read(out=block)
        except soundfile.LibsndfileError:
            cut_short, block = True, block[: _position(sound, frames) - frames]
            size += 1
        frames += len(block)
        if len(block):
            yield block
        if len(block) < size:
            break
    # Without a length tag an MP3's length is an estimate, so only a clear shortfall counts.
    expected = sound.frames * (0.98 if sound.format == "MP3" else 1)
    if cut_short or frames < expected < _UNKNOWN_LENGTH:
        _warn_of_damage(name, frames / sound.samplerate)


def _position(sound: _ForwardReader, at_least: int) -> int:
    """How far decoding came before it failed."""
    try:
        return max(sound.tell(), at_least)
    except soundfile.LibsndfileError:
        return at_least


def _with_ffmpeg(path: str, name: str, refusal: str, stack: contextlib.ExitStack) -> Decoded:
    if not os.path.getsize(path):
        raise EdgepitchError(f"There is no audio in {name}: it is empty. Record or copy it again.")
    ffmpeg = shutil.which("ffmpeg")
    if ffmpeg is None:
        raise EdgepitchError(
            f"Cannot read {name}: {refusal.rstrip('.')}. WAV, FLAC, AIFF, Ogg, Opus and MP3 are read directly. For "
            "M4A, video and other formats, install ffmpeg (for example: sudo apt install ffmpeg)."
        )
    log = stack.enter_context(tempfile.TemporaryFile())
    source = ["-protocol_whitelist", "file", "-i", f"file:{os.path.abspath(path)}"]
    command = [ffmpeg, "-nostdin", "-v", "error", *source, "-map", "0:a:0", "-c:a", "pcm_f32be", "-f", "au", "-"]
    process = stack.enter_context(
        subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=log)
    )
    stack.callback(process.kill)
    pipe = process.stdout
    assert pipe is not None
    header = pipe.read(_AU_HEADER.size)
    if len(header) < _AU_HEADER.size:
        process.wait()
        log.seek(0)
        complaint = log.readline().decode(errors="replace").strip()
        raise EdgepitchError(
            f"Cannot read {name}: neither libsndfile ({refusal}) nor ffmpeg ({complaint}) finds audio in it. "
            "Check that it is a recording, and that it was copied whole."
        )
    _, start, _, _, sample_rate, channels = _AU_HEADER.unpack(header)
    pipe.read(start - len(header))

    def blocks() -> Iterator[np.ndarray]:
        frames = 0
        while data := pipe.read(block_frames(sample_rate, channels) * channels * 4):
            count = len(data) // (channels * 4)
            frames += count
            yield np.frombuffer(data, ">f4", count * channels).astype(np.float32).reshape(count, channels)
        if process.wait() or os.fstat(log.fileno()).st_size:
            _warn_of_damage(name, frames / sample_rate)

    return Decoded(sample_rate, channels, blocks())


def _warn_of_damage(name: str, seconds: float) -> None:
    message = f"{name} is truncated or damaged. Using the {seconds:.2f} s that could be read."
    warnings.warn(message, EdgepitchWarning, stacklevel=2)
