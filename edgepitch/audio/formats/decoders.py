"""Decoding a file by its content: with libsndfile, and with ffmpeg for what that does not know."""

from __future__ import annotations

import contextlib
import os
import warnings
from typing import Generator, Iterator

import numpy as np
import soundfile

from edgepitch.audio.formats import libsndfile
from edgepitch.audio.formats.concatenation import buried_mpeg_parts, find_parts, is_for_ffmpeg
from edgepitch.audio.formats.decoded import Decoded
from edgepitch.audio.formats.ffmpeg import with_ffmpeg
from edgepitch.audio.formats.scanning import Part
from edgepitch.audio.limits import checked_channels, checked_sample_rate
from edgepitch.audio.resampling import resampled_blocks
from edgepitch.errors import EdgepitchError, EdgepitchWarning


@contextlib.contextmanager
def decode(path: str, name: str, *, by_itself: bool = False) -> Iterator[Decoded]:
    """Open the regular file at ``path``, which messages call ``name``. Damage gives a warning after the last block.

    With ``by_itself``, a file that would lead to others, as a playlist does, is refused.
    """
    with contextlib.ExitStack() as stack:
        try:
            decoded = _opened(path, name, stack, by_itself)
        except OSError as error:
            raise EdgepitchError(f"Cannot read {name}: {error.strerror}. Check its name and permissions.") from error
        _check_format(decoded, name)
        yield decoded._replace(blocks=_with_warning(decoded, name))


def _opened(path: str, name: str, stack: contextlib.ExitStack, by_itself: bool) -> Decoded:
    if not os.path.getsize(path):
        raise EdgepitchError(f"There is no audio in {name}: it is empty. Record or copy it again.")
    with open(path, "rb") as file:
        try:
            return _joined(path, name, find_parts(file), stack)
        except soundfile.LibsndfileError as error:
            refusal = error.error_string
        if not is_for_ffmpeg(file):
            # By its name, libsndfile would read such an MP3 only as far as a length that it guesses.
            buried = [] if path.lower().endswith(".sd2") else buried_mpeg_parts(file)
            with contextlib.suppress(soundfile.LibsndfileError, TypeError):  # soundfile's answer to the name *.raw
                return _joined(path, name, buried, stack) if buried else libsndfile.by_name(path, stack)
    return with_ffmpeg(path, name, refusal, stack, by_itself)


def _check_format(decoded: Decoded, name: str) -> None:
    try:
        checked_sample_rate(decoded.sample_rate)
        checked_channels(decoded.channels)
    except EdgepitchError as error:
        raise EdgepitchError(f"Cannot use {name}. {error}") from error


def _joined(path: str, name: str, parts: list[Part], stack: contextlib.ExitStack) -> Decoded:
    """The parts one after another, at the sample rate and with the channels of the first."""
    damaged = False

    def blocks() -> Generator[np.ndarray, None, None]:
        nonlocal damaged
        yield from first.blocks
        for part in parts[1:]:
            with contextlib.ExitStack() as held:
                try:
                    later = libsndfile.by_content(path, part, held)
                except (soundfile.LibsndfileError, OSError):
                    damaged = True
                    continue
                _check_format(later, name)
                yield from _converted(later, first.sample_rate, first.channels)
                damaged = damaged or later.damaged()

    first = libsndfile.by_content(path, parts[0], stack)
    return first._replace(
        blocks=stack.enter_context(contextlib.closing(blocks())), damaged=lambda: damaged or first.damaged()
    )


def _converted(decoded: Decoded, sample_rate: int, channels: int) -> Iterator[np.ndarray]:
    blocks = decoded.blocks
    if decoded.channels != channels:
        blocks = (block.mean(axis=1, keepdims=True).repeat(channels, axis=1) for block in blocks)
    return resampled_blocks(blocks, decoded.sample_rate, sample_rate, channels)


def _with_warning(decoded: Decoded, name: str) -> Iterator[np.ndarray]:
    frames = 0
    for block in decoded.blocks:
        frames += len(block)
        yield block
    if decoded.damaged():
        message = f"{name} is truncated or damaged. Using the {frames / decoded.sample_rate:.2f} s that could be read."
        warnings.warn(message, EdgepitchWarning, stacklevel=2)
