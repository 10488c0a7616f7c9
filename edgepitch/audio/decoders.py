"""Decoding an open file by its content: with libsndfile, and with ffmpeg for what that does not know."""

from __future__ import annotations

import contextlib
import os
import re
import shutil
import struct
import subprocess
import tempfile
import threading
import warnings
from typing import IO, Any, BinaryIO, Callable, Generator, Iterator, NamedTuple

import numpy as np
import soundfile

from edgepitch.audio.headers import find_payload, joined_parts, unmeasured_mp3_start
from edgepitch.audio.limits import block_frames, checked_channels, checked_sample_rate
from edgepitch.errors import EdgepitchError, EdgepitchWarning

_UNKNOWN_LENGTH = 1 << 62
_COPY_BYTES = 1 << 20
_AU_HEADER = struct.Struct(">4s5I")
_OGG_CUT_SHORT = (
    "PCM end     : unknown",
    "lacks an end-of-stream",
    "without an End-Of-Stream",
    "Junk after the last page",
)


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
            parts = joined_parts(file)
            decoded = _joined(file, parts, name, stack) if len(parts) > 1 else _with_libsndfile(file, name, stack)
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


def _joined(file: BinaryIO, parts: list[range], name: str, stack: contextlib.ExitStack) -> Decoded:
    """Each part is decoded by itself, since libsndfile stops at the length that the first one states."""

    def decoded_parts() -> Generator[Decoded, None, None]:
        for part in parts:
            with contextlib.ExitStack() as held:
                yield _with_libsndfile(held.enter_context(_copy_of(file, part)), name, held)

    def blocks() -> Iterator[np.ndarray]:
        yield from first.blocks
        try:
            for later in each:
                if (later.sample_rate, later.channels) != (first.sample_rate, first.channels):
                    raise EdgepitchError(
                        f"{name} joins recordings that differ in sample rate or channels. Track each by itself."
                    )
                yield from later.blocks
        except (soundfile.LibsndfileError, OSError) as error:
            raise EdgepitchError(f"Cannot read all the recordings joined in {name}. Track each by itself.") from error

    each = stack.enter_context(contextlib.closing(decoded_parts()))
    first = next(each)
    return first._replace(blocks=blocks())


def _with_libsndfile(file: BinaryIO, name: str, stack: contextlib.ExitStack) -> Decoded:
    payload = find_payload(file)
    sound = stack.enter_context(_reader(file))
    if payload is None:
        cut_short = _logs_a_shortfall(sound.extra_info)
    else:
        cut_short = payload.promised is not None and payload.present < payload.promised
    if payload and payload.promised is None and sound.format != "AIFF" and soundfile.check_format("RAW", sound.subtype):
        samples = stack.enter_context(_copy_of(file, range(payload.start, payload.start + payload.present)))
        layout = {"samplerate": sound.samplerate, "channels": sound.channels, "subtype": sound.subtype}
        sound = stack.enter_context(_reader(samples, format="RAW", endian="LITTLE", **layout))
    elif sound.format == "MP3" and payload is None:
        position = file.tell()  # which libsndfile shares
        start = unmeasured_mp3_start(file)
        file.seek(position if start is None else start)
        if start is not None:
            sound, left_unread = stack.enter_context(_piped_reader(file))
            return Decoded(sound.samplerate, sound.channels, _libsndfile_blocks(sound, name, left_unread))
    return Decoded(sound.samplerate, sound.channels, _libsndfile_blocks(sound, name, lambda: cut_short))


def _logs_a_shortfall(log: str) -> bool:
    sizes = re.findall(r"(\d+) \(should be (\d+)\)", log)
    return any(sign in log for sign in _OGG_CUT_SHORT) or any(
        0 < int(real) < int(said) < 1 << 31 for said, real in sizes
    )


@contextlib.contextmanager
def _copy_of(file: BinaryIO, part: range) -> Iterator[BinaryIO]:
    with tempfile.TemporaryFile(buffering=0) as copy:
        file.seek(part.start)
        for start in part[::_COPY_BYTES]:
            unwritten = file.read(min(_COPY_BYTES, part.stop - start))
            while unwritten:
                unwritten = unwritten[copy.write(unwritten) :]
        yield copy


@contextlib.contextmanager
def _piped_reader(file: BinaryIO) -> Iterator[tuple[_ForwardReader, Callable[[], bool]]]:
    """libsndfile guesses such a file's length from its first frame, and stops there. A pipe it reads to the end.

    It still stops where the sample rate changes, so the function tells afterwards whether bytes were left unread.
    """
    outlet, inlet = os.pipe()

    def pour() -> None:
        with contextlib.suppress(OSError), open(inlet, "wb") as pipe:
            shutil.copyfileobj(file, pipe)

    thread = threading.Thread(target=pour, daemon=True)
    thread.start()
    try:
        with _ForwardReader(os.dup(outlet)) as sound:
            yield sound, lambda: bool(os.read(outlet, 1))
    finally:
        os.close(outlet)
        thread.join()


def _libsndfile_blocks(sound: _ForwardReader, name: str, cut_short: Callable[[], bool]) -> Iterator[np.ndarray]:
    size = block_frames(sound.samplerate, sound.channels)
    frames = 0
    failed = False
    while not failed:
        block = np.full((size, sound.channels), np.nan, np.float32)  # shows how far a failed read came
        try:
            block = sound.read(out=block)
        except soundfile.LibsndfileError:
            # A read that fails at the stated end, on a tag after a FLAC, is filled up with zeros.
            failed, block = True, block[: min(np.count_nonzero(~np.isnan(block[:, -1])), sound.frames - frames)]
        frames += len(block)
        if len(block):
            yield block
        if len(block) < size:
            break
    if failed or cut_short() or frames < sound.frames < _UNKNOWN_LENGTH:
        _warn_of_damage(name, frames / sound.samplerate)


def _with_ffmpeg(path: str, name: str, refusal: str, stack: contextlib.ExitStack) -> Decoded:
    if not os.path.getsize(path):
        raise EdgepitchError(f"There is no audio in {name}: it is empty. Record or copy it again.")
    ffmpeg = shutil.which("ffmpeg")
    if ffmpeg is None:
        raise EdgepitchError(
            f"Cannot read {name}: {refusal.rstrip('.')}. WAV, FLAC, AIFF, Ogg, Opus and MP3 are read directly. For "
            "M4A, video and other formats, install ffmpeg (for example: sudo apt install ffmpeg)."
        )
    log = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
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
