"""Any recording, as blocks of finite mono float32 samples within range."""

from __future__ import annotations

import contextlib
import math
import os
import shutil
import stat
import sys
import tempfile
import warnings
from pathlib import Path
from typing import IO, Any, Iterator, NamedTuple

import numpy as np

from edgepitch.audio.arrays import FOR_A_BATCH, as_array, as_float32, finite_peak, frames_by_channels
from edgepitch.audio.channels import Mixer
from edgepitch.audio.formats.decoded import Decoded
from edgepitch.audio.formats.decoders import decode
from edgepitch.audio.limits import MAX_CHANNELS, block_frames, checked_sample_rate
from edgepitch.errors import EdgepitchError, EdgepitchWarning
from edgepitch.files import PathLike

#: A path, "-" for standard input, a binary file object, or samples as a list, array or tensor.
Audio = Any

STANDARD_INPUT = "-"
#: Peaks above this are not a little clipping but another scale, such as that of 16-bit integers.
FAR_OUT_OF_RANGE = 4.0
AUDIO_SUFFIXES = frozenset(
    {".wav", ".wave", ".w64", ".rf64", ".flac", ".aif", ".aiff", ".aifc", ".au", ".caf", ".sph"}
    | {".sd2", ".snd", ".voc", ".vox", ".gsm", ".nist", ".ircam", ".paf", ".svx", ".8svx", ".avr", ".pvf", ".wve"}
    | {".mp2", ".ogg", ".oga", ".opus", ".mp3", ".m4a", ".m4b", ".aac", ".wma", ".amr"}
    | {".mp4", ".m4v", ".mov", ".mkv", ".mka", ".webm", ".avi", ".3gp"}
)


class MonoStream(NamedTuple):
    """Blocks are mono float32, at ``sample_rate`` hertz."""

    sample_rate: int
    blocks: Iterator[np.ndarray]


def is_file_source(source: Audio) -> bool:
    return isinstance(source, (str, os.PathLike)) or hasattr(source, "read")


@contextlib.contextmanager
def open_audio(source: Audio, sample_rate: float | None = None, *, channel: int | None = None) -> Iterator[MonoStream]:
    """Open a recording to be read once, in blocks. ``sample_rate`` states the rate of an array."""
    with contextlib.ExitStack() as stack:
        if is_file_source(source):
            name = name_of(source)
            decoded = stack.enter_context(decode(os.fspath(stack.enter_context(rereadable(source))), name))
            if sample_rate is not None and sample_rate != decoded.sample_rate:
                raise EdgepitchError(
                    f"The sample rate of {name} is {decoded.sample_rate} Hz, not {sample_rate}. "
                    "Leave it out: a file states its own."
                )
        else:
            source = as_array(source)
            name, decoded = "the audio", _array_blocks(source, sample_rate)
        mixer = Mixer(decoded.channels, decoded.sample_rate, channel)
        yield MonoStream(decoded.sample_rate, _within_range(map(mixer, decoded.blocks), name))
    if isinstance(source, np.ndarray) and len(source) == decoded.channels and mixer.mixes_unrelated_sounds():
        warnings.warn(
            f"The {len(source)} rows of the audio sound unrelated, and were mixed as channels. {FOR_A_BATCH} "
            "For one row, give channel.",
            EdgepitchWarning,
            stacklevel=5,
        )


def read_audio(
    source: Audio, sample_rate: float | None = None, *, channel: int | None = None
) -> tuple[np.ndarray, int]:
    """A whole recording as mono float32, and its own sample rate."""
    with open_audio(source, sample_rate, channel=channel) as recording:
        return np.concatenate([np.empty(0, np.float32), *recording.blocks]), recording.sample_rate


def audio_files(folder: PathLike) -> list[Path]:
    """The recordings in a folder and below it, sorted. Hidden files and folders are passed over."""

    def report(error: OSError) -> None:
        problem = f"Cannot list {error.filename}: {error.strerror}."
        if error.filename == os.fspath(folder):
            raise EdgepitchError(f"{problem} Give a folder that you may read.")
        warnings.warn(f"{problem} Any recordings in it are left out.", EdgepitchWarning, stacklevel=2)

    found: list[Path] = []
    for parent, folders, names in os.walk(folder, onerror=report, followlinks=True):
        # A link back to a folder above would never end.
        above = {os.path.realpath(step) for step in (Path(parent), *Path(parent).parents)}
        folders[:] = [name for name in folders if name[0] != "." and os.path.realpath(Path(parent, name)) not in above]
        found += (
            Path(parent, name) for name in names if name[0] != "." and Path(name).suffix.lower() in AUDIO_SUFFIXES
        )
    return sorted(found)


def name_of(source: Audio) -> str:
    if hasattr(source, "read"):
        return "the file object"
    return "standard input" if source == STANDARD_INPUT else str(source)


class NamedCopy(os.PathLike):
    """A temporary file that goes by the name of its original."""

    def __init__(self, path: Path, name: str) -> None:
        self._path, self._name = path, name

    def __fspath__(self) -> str:
        return str(self._path)

    def __str__(self) -> str:
        return self._name


@contextlib.contextmanager
def rereadable(source: Audio) -> Iterator[PathLike]:
    """A regular file with the content of a file source. Pipes are copied to one, since decoders seek."""
    name = name_of(source)
    with contextlib.ExitStack() as stack:
        try:
            pipe = _pipe(source, stack)
            if pipe is not None:
                source = NamedCopy(Path(stack.enter_context(tempfile.TemporaryDirectory()), "audio"), name)
                with open(source, "wb") as copy:
                    shutil.copyfileobj(pipe, copy)
        except (OSError, TypeError, ValueError) as error:
            raise EdgepitchError(
                f"Cannot read {name}: {getattr(error, 'strerror', None) or error}. Give a readable audio file."
            ) from error
        yield source


def _pipe(source: Audio, stack: contextlib.ExitStack) -> IO[bytes] | None:
    if hasattr(source, "read"):
        return source
    if source == STANDARD_INPUT:
        if sys.stdin is None or sys.stdin.isatty():
            raise EdgepitchError("Nothing is piped to standard input. Pipe a recording in, or name a file.")
        return sys.stdin.buffer
    mode = os.stat(source).st_mode
    if stat.S_ISDIR(mode):
        raise EdgepitchError(f"{source} is a folder. Name one recording, or use track_files.")
    if stat.S_ISCHR(mode):
        raise EdgepitchError(f"{source} is a device. Name a recording, or use `edgepitch live`.")
    return None if stat.S_ISREG(mode) else stack.enter_context(open(source, "rb"))


def _array_blocks(audio: np.ndarray, sample_rate: float | None) -> Decoded:
    samples = frames_by_channels(audio)
    if samples.shape[1] > MAX_CHANNELS:
        raise EdgepitchError(f"The audio has {samples.shape[1]} channels. Give it 1 to {MAX_CHANNELS}. {FOR_A_BATCH}")
    rate = checked_sample_rate(sample_rate)
    channels = samples.shape[1] or 1
    size = block_frames(rate, channels)
    return Decoded(rate, channels, (as_float32(samples[at : at + size]) for at in range(0, len(samples), size)))


def _within_range(blocks: Iterator[np.ndarray], name: str) -> Iterator[np.ndarray]:
    """Scale by a power of two, which is exact, from the first block that is far out of range."""
    gain = 1.0
    for block in blocks:
        peak = finite_peak(block, name)
        if peak * gain > FAR_OUT_OF_RANGE:
            gain = 2.0 ** -math.ceil(math.log2(peak))
        yield block if gain == 1 else block * np.float32(gain)
