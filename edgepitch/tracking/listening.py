"""Tracking a microphone or a pipe as it sounds."""

from __future__ import annotations

import contextlib
import io
import os
import sys
from typing import Any, BinaryIO, Generator, Iterator, NamedTuple

import numpy as np

from edgepitch.audio.limits import checked_channels, checked_sample_rate
from edgepitch.audio.microphone import Microphone
from edgepitch.audio.pcm import DEFAULT_ENCODING, DEFAULT_SAMPLE_RATE, pcm_chunks
from edgepitch.audio.sources import STANDARD_INPUT
from edgepitch.errors import EdgepitchError
from edgepitch.files import PathLike
from edgepitch.outputs.track import PitchTrack
from edgepitch.tracking.group import StreamGroup
from edgepitch.tracking.stream import PitchStream
from edgepitch.tracking.tracker import Tracker


class Input(NamedTuple):
    """A live source, whose chunks are ``[frames, channels]``."""

    name: str
    sample_rate: int
    channels: int
    chunks: Generator[np.ndarray, None, None]


def live(
    source: str | BinaryIO | None = None,
    sample_rate: int | None = None,
    *,
    microphone: int | str | None = None,
    channels: int = 1,
    encoding: str = DEFAULT_ENCODING,
    model: PathLike | None = None,
    backend: str = "auto",
    threads: int | None = None,
    **options: Any,
) -> Iterator[PitchTrack]:
    """Yield the newest frames, never none, as soon as they are final. Closing the iterator releases the microphone.

    Args:
        source: ``None`` for a microphone; for raw PCM, "-" (standard input) or a binary file object.
        sample_rate: In hertz. By default 16000 for PCM; for a microphone the model's rate, or else the device's.
        microphone: A device's number, or part of its name. ``None`` is the system's default.
        channels: How many to record, or how many the PCM interleaves.
        encoding: Of the PCM: "u8", "s16le", "s24le", "s32le" or "f32le".
        model, backend, threads: As for ``Tracker``.
        options: As for ``Tracker.stream``.
    """
    with Tracker(model, backend, threads) as tracker:
        heard = open_input(tracker, source, sample_rate, microphone, channels, encoding)
        yield from follow(heard, tracker.stream(heard.sample_rate, **options))


def open_input(
    tracker: Tracker,
    source: str | BinaryIO | None,
    sample_rate: int | None,
    microphone: int | str | None,
    channels: int,
    encoding: str,
) -> Input:
    """Open a microphone or a pipe. The arguments are those of ``live``."""
    checked_channels(channels)
    rate = None if sample_rate is None else checked_sample_rate(sample_rate)
    if source is None:
        device = Microphone(microphone, rate, tracker.description.framing.sample_rate, channels)
        return Input(device.name, device.sample_rate, channels, device.chunks())
    if microphone is not None:
        raise EdgepitchError("Both a microphone and raw PCM are asked for. Give one of them.")
    if isinstance(source, (str, os.PathLike)):
        if source != STANDARD_INPUT:
            raise EdgepitchError(
                f"Live input is a microphone, or raw PCM from '-'. For {source}, use `edgepitch track`."
            )
    elif isinstance(source, io.TextIOBase) or not hasattr(source, "read"):
        raise EdgepitchError(
            f"Live input cannot be {type(source).__name__}. Give a binary file object, such as sys.stdin.buffer, "
            "or push samples to Tracker.stream."
        )
    pipe = sys.stdin.buffer if source == STANDARD_INPUT else source
    return Input(f"raw {encoding} PCM", rate or DEFAULT_SAMPLE_RATE, channels, pcm_chunks(pipe, encoding, channels))


def follow(heard: Input, stream: PitchStream) -> Iterator[PitchTrack]:
    """Push a source through a stream to its end, and yield each track that has frames."""
    # An empty first chunk tells the stream its channels, which a short one might leave in doubt.
    stream.push(np.empty((0, heard.channels), np.float32))
    with contextlib.closing(heard.chunks):
        yield from filter(len, map(stream.push, heard.chunks))
    if part := stream.flush():
        yield part


def follow_each_channel(heard: Input, group: StreamGroup) -> Iterator[list[PitchTrack]]:
    """As ``follow``, with a stream for each channel. All the tracks in a list have the same times."""
    with contextlib.closing(heard.chunks):
        yield from (parts for chunk in heard.chunks if (parts := group.push(chunk.T))[0])
    if (parts := group.flush())[0]:
        yield parts
