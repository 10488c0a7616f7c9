"""Formats that hold a track frame by frame. Text is made in pieces, so that a long track takes no more memory."""

from __future__ import annotations

import functools
import itertools
from typing import Any, BinaryIO, Iterator, Sequence

import numpy as np

from edgepitch.inference.grid import frame_spacing
from edgepitch.outputs.track import PitchTrack

FORMAT_VERSION = 1
COLUMNS = ("time", "frequency", "confidence", "voiced")
CSV_HEADER = b"time,frequency,confidence,voiced\n"
CHANNELS_CSV_HEADER = b"time,frequency,confidence,voiced,channel\n"

_CSV_ROW = "{:.6f},{:.3f},{:.4f},{:d}\n"
_JSON_ROW = '{{"time": {:.6f}, "frequency": {:.3f}, "confidence": {:.4f}, "voiced": {}}}\n'
_JSON_NUMBERS = {"time": "{:.6f}", "frequency": "{:.3f}", "confidence": "{:.4f}", "voiced": "{}", "loudness": "{:.2f}"}
_PIECE = 4096


def csv_rows(track: PitchTrack) -> Iterator[bytes]:
    """The frames as CSV rows with no header, in pieces."""
    return _rows(_CSV_ROW, track.time, track.frequency, track.confidence, track.voiced)


def json_rows(track: PitchTrack) -> Iterator[bytes]:
    """The frames as one JSON object to a line, in pieces."""
    return (piece.lower() for piece in _rows(_JSON_ROW, track.time, track.frequency, track.confidence, track.voiced))


def json_lists(track: PitchTrack) -> str:
    """A few frames as one JSON object, with a list for each of the four arrays."""
    values = track.time.tolist() + track.frequency.tolist() + track.confidence.tolist() + track.voiced.tolist()
    return _lists_template(len(track.time)).format(*values).lower()


@functools.lru_cache(maxsize=16)
def _lists_template(frames: int) -> str:
    lists = (f'"{name}": [{", ".join([_JSON_NUMBERS[name]] * frames)}]' for name in COLUMNS)
    return "{{" + ", ".join(lists) + "}}"


def rows_by_channel(tracks: Sequence[PitchTrack], format: str) -> Iterator[bytes]:
    """Tracks with the same times as "csv" or "jsonl" rows in order of time, each ending with its track's number."""
    template = _CSV_ROW.replace("\n", ",{}\n") if format == "csv" else _JSON_ROW.replace("}}\n", ', "channel": {}}}\n')
    columns = [np.stack([getattr(track, name) for track in tracks], axis=1).ravel() for name in COLUMNS]
    return (piece.lower() for piece in _rows(template, *columns, np.arange(len(columns[0])) % len(tracks)))


def write_csv(track: PitchTrack, file: BinaryIO) -> None:
    """A header, and a row for each frame."""
    file.write(CSV_HEADER)
    file.writelines(csv_rows(track))


def write_json_lines(track: PitchTrack, file: BinaryIO) -> None:
    """A JSON object for each frame."""
    file.writelines(json_rows(track))


def write_json(track: PitchTrack, file: BinaryIO) -> None:
    """One JSON object, with the version and a list for each array."""
    file.write(b'{\n "version": %d' % FORMAT_VERSION)
    for name, values in _arrays(track).items():
        number = _JSON_NUMBERS[name]
        pieces = itertools.chain(_rows(number, values[:1]), _rows(f", {number}", values[1:]))
        file.write(f',\n "{name}": ['.encode())
        file.writelines(piece.lower() for piece in pieces)
        file.write(b"]")
    file.write(b"\n}\n")


def write_npz(track: PitchTrack, file: BinaryIO) -> None:
    """The version and the arrays, at full precision."""
    np.savez(file, version=FORMAT_VERSION, **_arrays(track))


def write_pitch_tier(track: PitchTrack, file: BinaryIO) -> None:
    """Praat's short text form, with a point for each voiced frame."""
    spacing = frame_spacing(track.time)
    start, end = (track.time[0], track.time[-1] + spacing) if len(track) else (0, spacing)
    header = f'File type = "ooTextFile"\nObject class = "PitchTier"\n\n{start:.6f}\n{end:.6f}\n{track.voiced.sum()}\n'
    file.write(header.encode())
    file.writelines(_rows("{:.6f}\n{:.3f}\n", track.time[track.voiced], track.frequency[track.voiced]))


def _arrays(track: PitchTrack) -> dict[str, Any]:
    return {name: getattr(track, name) for name in _JSON_NUMBERS if getattr(track, name) is not None}


def _rows(template: str, *columns: np.ndarray) -> Iterator[bytes]:
    for start in range(0, len(columns[0]), _PIECE):
        yield "".join(map(template.format, *(column[start : start + _PIECE].tolist() for column in columns))).encode()
