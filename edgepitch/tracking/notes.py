"""From a contour to notes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from edgepitch.inference.grid import frame_spacing
from edgepitch.tracking.result import PitchTrack
from edgepitch.tracking.voicing import runs_of
from edgepitch.units import hz_to_midi, midi_to_hz

SHORTEST_NOTE = 0.05
# A new note must save this many semitone-seconds of error: more than following a wide vibrato would.
_CHANGE_COST = 0.045
# No frame costs more semitones than this, so that a brief octave error is not a note.
_WORST_ERROR = 2.0
_LEVEL_STEP = 0.25


class Note(NamedTuple):
    """Times are in seconds. ``frequency`` is the median pitch in hertz, and ``midi`` the nearest note number."""

    start: float
    end: float
    midi: int
    frequency: float


def find_notes(track: PitchTrack) -> list[Note]:
    spacing = frame_spacing(track.time)
    midi = hz_to_midi(track.frequency)
    notes = []
    for first, stop in runs_of(track.voiced):
        run = midi[first:stop]
        edges = _note_edges(run, spacing)
        for start, end in zip(edges, edges[1:]):
            if (end - start) * spacing > SHORTEST_NOTE - 1e-9:
                pitch = float(np.median(run[start:end]))
                began, ended = track.time[first + start], track.time[first + end - 1] + spacing
                notes.append(Note(float(began), float(ended), round(pitch), float(midi_to_hz(pitch))))
    return notes


def _note_edges(midi: np.ndarray, spacing: float) -> list[int]:
    """The edges of the steady stretches, less those with the same note on both sides."""
    edges = _steady_edges(midi, spacing)
    pitches = [round(float(np.median(midi[start:end]))) for start, end in zip(edges, edges[1:])]
    return [0, *(edge for edge, before, after in zip(edges[1:], pitches, pitches[1:]) if before != after), len(midi)]


def _steady_edges(midi: np.ndarray, spacing: float) -> list[int]:
    """The cheapest fit of constant stretches, by dynamic programming over their levels."""
    levels = np.arange(midi.min(), midi.max() + _LEVEL_STEP, _LEVEL_STEP)
    cost, since = np.zeros(len(levels)), np.zeros(len(levels), int)
    last_edge = np.zeros(len(midi) + 1, int)  # of the best fit that ends before each frame
    change = _CHANGE_COST
    for index, pitch in enumerate(midi):
        since[cost > change] = index
        cost = np.minimum(cost, change) + spacing * np.minimum(np.abs(levels - pitch), _WORST_ERROR)
        best = cost.argmin()
        last_edge[index + 1], change = since[best], cost[best] + _CHANGE_COST
    edges = [len(midi)]
    while edges[-1]:
        edges.append(int(last_edge[edges[-1]]))
    return edges[::-1]
