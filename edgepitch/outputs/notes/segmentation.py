"""Cutting a track into notes.

Notes and rests are chosen together, as the cheapest way to explain the track. A note earns by its voiced frames, and
pays for its unvoiced ones and for straying from one pitch. Starting a note has a price, which an attack lowers. A
strong attack makes the price negative, and so splits a repeated key.

Costs are in semitone-seconds. The constants were tuned on the melodies of benchmarks/note_material.py.
"""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np

from edgepitch.inference.grid import frame_spacing
from edgepitch.outputs.notes.attacks import rises, steps
from edgepitch.outputs.notes.faint_sounds import without_faint_sounds
from edgepitch.outputs.notes.vibrato import without_vibrato
from edgepitch.outputs.track import PitchTrack
from edgepitch.outputs.voicing import runs_of
from edgepitch.units import hz_to_midi, midi_to_hz

SHORTEST_NOTE = 0.05

_NOTE_PRICE = 0.07
_VOICED_REWARD, _UNVOICED_COST = 3.5, 0.5
# No frame costs more semitones than this, so that a brief octave error is not a note.
_WORST_ERROR = 3.0
# A frame that glides at this many semitones a second says half as much about its note's pitch.
_GLIDE = 16.0
_LEVEL_STEP = 0.25

_DB_A_SECOND, _SLIGHT_DB, _STRONG_DB, _WORTH_OF_A_DB = 65.0, 2.0, 11.5, 0.01
_CERTAINTY_A_SECOND, _WORTH_OF_CERTAINTY = 1.6, 0.11
_WORTH_OF_A_STEP = 0.04
# A note may begin this many seconds before it is voiced, and the first of them may still have another pitch.
_LONGEST_ATTACK, _LONGEST_TRANSIENT = 0.15, 0.075


class Note(NamedTuple):
    """Times are in seconds. ``frequency`` is the median pitch in hertz, and ``midi`` the nearest note number."""

    start: float
    end: float
    midi: int
    frequency: float


class _Frames(NamedTuple):
    """What each frame costs a note: ``weight`` for each semitone off, ``presence`` anyway, less ``attack`` if first."""

    midi: np.ndarray
    weight: np.ndarray
    presence: np.ndarray
    attack: np.ndarray


def find_notes(track: PitchTrack) -> list[Note]:
    """The notes of a track, in order. Without its loudness, a repeated key splits only where confidence dips."""
    spacing = frame_spacing(track.time)
    if not (track.voiced.any() and spacing * len(track) > SHORTEST_NOTE - 1e-9):
        return []
    frames = _evidence(track, spacing)
    shortest = max(1, int(np.ceil(SHORTEST_NOTE / spacing - 1e-6)))
    spans = []
    for first, stop in _phrases(track.voiced, round(_LONGEST_ATTACK / spacing)):
        phrase = _Frames(*(values[first:stop] for values in frames))
        spans += [(first + start, first + end) for start, end in _cheapest_spans(phrase, shortest)]
    spans = _joined(spans, frames, spacing)
    if track.loudness is not None:
        spans = without_faint_sounds(spans, track.loudness, track.voiced, spacing, shortest)
    notes = []
    for start, end in spans:
        pitch = _pitch(frames, start, end)
        began, ended = track.time[start], track.time[end - 1] + spacing
        notes.append(Note(float(began), float(ended), round(pitch), float(midi_to_hz(pitch))))
    return notes


def _evidence(track: PitchTrack, spacing: float) -> _Frames:
    voiced = track.voiced
    midi = hz_to_midi(np.where(track.frequency > 0, track.frequency, 1))
    for first, stop in runs_of(voiced):
        midi[first:stop] = without_vibrato(midi[first:stop], spacing)
    # Models differ in their scale of confidence. This one is 1 for a typical voiced frame, and a half at the threshold.
    certainty = track.confidence / max(float(np.median(track.confidence[voiced])), 1e-6)
    certainty = np.where(voiced, certainty.clip(0.5, 1), certainty.clip(0, 0.5))
    moves = np.abs(np.diff(midi, prepend=midi[0], append=midi[-1]))
    glide = (moves[:-1] + moves[1:]) / (2 * spacing)
    weight = voiced * certainty / (1 + (glide / _GLIDE) ** 2)
    presence = np.where(voiced, -_VOICED_REWARD * certainty, _UNVOICED_COST * (1 - certainty))
    attack = _WORTH_OF_CERTAINTY * rises(certainty, spacing, _CERTAINTY_A_SECOND)
    attack += _WORTH_OF_A_STEP * steps(midi, voiced, spacing)
    if track.loudness is not None:
        decibels = rises(track.loudness, spacing, _DB_A_SECOND)
        attack += _WORTH_OF_A_DB * (decibels.clip(_SLIGHT_DB, _STRONG_DB) - _SLIGHT_DB)
    return _Frames(midi, weight * spacing, presence * spacing, attack)


def _phrases(voiced: np.ndarray, lead: int) -> np.ndarray:
    """The stretches that may hold notes: each voiced run, with ``lead`` frames before it."""
    near = voiced.copy()
    for first, _ in runs_of(voiced):
        near[max(0, first - lead) : first] = True
    return runs_of(near)


def _cheapest_spans(frames: _Frames, shortest: int) -> list[tuple[int, int]]:
    """The start and stop of each note of at least ``shortest`` frames, by dynamic programming over their pitches."""
    heard = frames.midi[frames.weight > 0]
    levels = np.arange(heard.min(), heard.max() + _LEVEL_STEP, _LEVEL_STEP)
    totals = deque([np.zeros(len(levels))], shortest + 1)  # the running cost of all frames, as one note at each level
    opening, since = np.full(len(levels), np.inf), np.zeros(len(levels), int)
    best, starts = [0.0], [-1]  # for the frames before each: their least cost, and where a note that ends there starts
    for index, (midi, weight, presence, _) in enumerate(zip(*frames)):
        totals.append(totals[-1] + (presence + weight * np.minimum(np.abs(levels - midi), _WORST_ERROR)))
        if (start := index + 1 - shortest) >= 0:
            fresh = best[start] + _NOTE_PRICE - frames.attack[start] - totals[0]
            since[fresh < opening] = start
            opening = np.minimum(opening, fresh)
        costs = opening + totals[-1]
        level = costs.argmin()
        starts.append(int(since[level]) if costs[level] < best[-1] else -1)
        best.append(min(best[-1], costs[level]))
    spans, stop = [], len(frames.midi)
    while stop:
        if starts[stop] >= 0:
            spans.append((starts[stop], stop))
        stop = starts[stop] if starts[stop] >= 0 else stop - 1
    return [(start, stop) for start, stop in reversed(spans) if frames.weight[start:stop].any()]


def _joined(spans: list[tuple[int, int]], frames: _Frames, spacing: float) -> list[tuple[int, int]]:
    """Join to the note before it a span that only continues it: by drifting, or after its transient."""
    notes = spans[:1]
    for start, stop in spans[1:]:
        first, last = notes[-1]
        transient = (last - first) * spacing < _LONGEST_TRANSIENT and frames.attack[first] > 2 * frames.attack[start]
        drifted = not frames.attack[start] and abs(_pitch(frames, start, stop) - _pitch(frames, first, last)) < 0.5
        if start == last and (transient or drifted):
            notes[-1] = first, stop
        else:
            notes.append((start, stop))
    return notes


def _pitch(frames: _Frames, start: int, stop: int) -> float:
    """The weighted median, in which a scoop or a glide counts for little."""
    order = start + frames.midi[start:stop].argsort()
    weights = frames.weight[order].cumsum()
    return float(frames.midi[order[np.searchsorted(weights, weights[-1] / 2)]])
