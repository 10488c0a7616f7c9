"""Choosing an output format, and writing it to a file or to standard output."""

from __future__ import annotations

import contextlib
import functools
import os
import sys
from pathlib import Path
from typing import BinaryIO, Callable, Iterator, NamedTuple

from edgepitch.audio import Audio
from edgepitch.errors import EdgepitchError, require, unknown
from edgepitch.files import PathLike, is_stream, replacing
from edgepitch.outputs import frame_formats, note_formats, picture
from edgepitch.outputs.track import PitchTrack

STANDARD_OUTPUT = "-"


class Format(NamedTuple):
    """``needs`` names an optional module and its extra."""

    suffix: str
    media_type: str
    write: Callable[..., None]
    binary: bool = False
    needs: tuple[str, str] | None = None
    shows_audio: bool = False


_PLOT = ("matplotlib", "plot")
_draw_png, _draw_svg = (functools.partial(picture.draw, kind=kind) for kind in ("png", "svg"))
FORMATS = {
    "csv": Format(".csv", "text/csv", frame_formats.write_csv),
    "json": Format(".json", "application/json", frame_formats.write_json),
    "jsonl": Format(".jsonl", "application/jsonl", frame_formats.write_json_lines),
    "npz": Format(".npz", "application/zip", frame_formats.write_npz, binary=True),
    "pitchtier": Format(".PitchTier", "text/plain", frame_formats.write_pitch_tier),
    "notes": Format(".notes.csv", "text/csv", note_formats.write_notes_csv),
    "midi": Format(".mid", "audio/midi", note_formats.write_midi, binary=True, needs=("mido", "midi")),
    "png": Format(".png", "image/png", _draw_png, binary=True, needs=_PLOT, shows_audio=True),
    "svg": Format(".svg", "image/svg+xml", _draw_svg, needs=_PLOT, shows_audio=True),
}


def format_for(path: PathLike, name: str | None = None) -> Format:
    """The format named, or else the one that the path's extension stands for. Checked before any work is done."""
    if not isinstance(path, (str, os.PathLike)):
        raise EdgepitchError(f"An output cannot be {type(path).__name__}. Give its path, or '-' for standard output.")
    name = _name_by_extension(path) if name is None else name.lower()
    if name not in FORMATS:
        raise unknown("format", name, FORMATS)
    chosen = FORMATS[name]
    if chosen.needs:
        require(*chosen.needs)
    if path == STANDARD_OUTPUT and chosen.binary and sys.stdout.isatty():
        raise EdgepitchError(f"The {name} format is not text. Write it to a file, with -o FILE{chosen.suffix}.")
    return chosen


def save_track(
    track: PitchTrack,
    path: PathLike,
    format: str | None = None,
    audio: Audio = None,
    sample_rate: int | None = None,
    channel: int | None = None,
) -> None:
    """Write a track to a file, a pipe or "-". Only a picture uses ``audio``."""
    chosen = format_for(path, format)
    background = {"audio": audio, "sample_rate": sample_rate, "channel": channel} if chosen.shows_audio else {}
    with _destination(path) as file:
        chosen.write(track, file, **background)


@contextlib.contextmanager
def standard_output() -> Iterator[BinaryIO]:
    """Standard output as bytes. A closed pipe raises ``BrokenPipeError``, and any other failure our own error."""
    try:
        sys.stdout.flush()
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    except BrokenPipeError as error:
        # Without its errno it passes typer, which would count a reader that has seen enough as a failure.
        raise BrokenPipeError from error
    except OSError as error:
        raise EdgepitchError(f"Cannot write to standard output: {error.strerror}. Check where it leads.") from error


def _name_by_extension(path: PathLike) -> str:
    if path == STANDARD_OUTPUT:
        return "csv"
    endings = {".midi": "midi", **{format.suffix.lower(): name for name, format in FORMATS.items()}}
    matches = [ending for ending in endings if Path(path).name.lower().endswith(ending)]
    if not matches:
        if is_stream(path):
            return "csv"
        suffixes = ", ".join(format.suffix for format in FORMATS.values())
        raise EdgepitchError(f"The name {path} gives no format. End it in one of {suffixes}, or give --format.")
    return endings[max(matches, key=len)]


@contextlib.contextmanager
def _destination(path: PathLike) -> Iterator[BinaryIO]:
    if path == STANDARD_OUTPUT:
        with standard_output() as file:
            yield file
    else:
        with replacing(path) as temporary, temporary.open("wb") as file:
            yield file
