"""Formats that hold a track's notes."""

from __future__ import annotations

from typing import BinaryIO

from edgepitch.errors import require
from edgepitch.outputs.track import PitchTrack

_NAMES = ("C", "C#", "D", "D#", "E", "F", "F#", "G", "G#", "A", "A#", "B")
# At 120 beats a minute, a tick is a millisecond.
_TEMPO, _TICKS_PER_BEAT, _TICKS_PER_SECOND = 500_000, 500, 1000
_VELOCITY = 80


def note_name(midi: int) -> str:
    """The name of a key, such as "C#4" for 61."""
    return f"{_NAMES[midi % 12]}{midi // 12 - 1}"


def write_notes_csv(track: PitchTrack, file: BinaryIO) -> None:
    """A header, and a row for each note."""
    file.write(b"start,end,midi,note,frequency\n")
    for note in track.notes():
        row = f"{note.start:.6f},{note.end:.6f},{note.midi},{note_name(note.midi)},{note.frequency:.3f}\n"
        file.write(row.encode())


def write_midi(track: PitchTrack, file: BinaryIO) -> None:
    """A MIDI file of one track, timed to the millisecond."""
    mido = require("mido", "midi")
    messages = mido.MidiTrack([mido.MetaMessage("set_tempo", tempo=_TEMPO)])
    now = 0
    for note in track.notes():
        for kind, seconds in (("note_on", note.start), ("note_off", note.end)):
            wait = max(0, round(seconds * _TICKS_PER_SECOND) - now)
            messages.append(mido.Message(kind, note=note.midi, velocity=_VELOCITY, time=wait))
            now += wait
    mido.MidiFile(type=0, ticks_per_beat=_TICKS_PER_BEAT, tracks=[messages]).save(file=file)
