"""The targets of training scenes. A source draws labelled audio at ``RATE``, of about the length asked for."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Callable, Sequence

import numpy as np

from edgepitch.baselines import RATE
from edgepitch.synthesis import LabelledAudio, phrases
from edgepitch.synthesis.contours import CONTROL_RATE
from edgepitch.synthesis.hum import hum_like
from edgepitch.training.corpus.cache import CachedAudio
from edgepitch.training.recipe import Source
from edgepitch.units import hz_to_midi

#: Draws about so many seconds.
Draw = Callable[[np.random.Generator, float], LabelledAudio]

_STEP = RATE // CONTROL_RATE
_MOST_JOINED = 4
_VOICES: dict[str, Callable[..., LabelledAudio]] = {
    "synthetic-speech": phrases.speech_like,
    "synthetic-song": phrases.song_like,
    "synthetic-hum": hum_like,
}
_INSTRUMENTS: dict[str, Callable[..., LabelledAudio]] = {
    "synthetic-instruments": phrases.instrument_like,
    "synthetic-tones": phrases.tone_like,
    "synthetic-plucks": phrases.pluck_like,
    "synthetic-sweeps": phrases.sweep_like,
    "synthetic-turns": phrases.turn_like,
}


@dataclass(frozen=True)
class SoundPool:
    """All that may sound in the scenes of one part of the split."""

    sources: Sequence[Draw]
    #: The recipe's entry for each source.
    entries: Sequence[Source]
    #: Recordings for each kind of interference that has some. The other kinds are synthesised.
    backgrounds: dict[str, Draw] = field(default_factory=dict)
    band: Instruments | None = None
    #: Measured impulse responses.
    rooms: Sequence[CachedAudio] = ()


class Synthetic:
    """Draws the synthesised sound that a recipe's source names."""

    def __init__(self, source: Source) -> None:
        self._kind, self._notes = source.kind, hz_to_midi(source.range_hz)

    def __call__(self, rng: np.random.Generator, seconds: float) -> LabelledAudio:
        if self._kind in _VOICES:
            return _VOICES[self._kind](rng, seconds, RATE)
        # One steady tone teaches no more in four seconds than in one.
        count = int(rng.integers(1, 2 + int(seconds))) if self._kind in ("synthetic-tones", "synthetic-turns") else 1
        play = _INSTRUMENTS[self._kind]
        return joined([play(rng, seconds / count, RATE, rng.uniform(*self._notes)) for _ in range(count)])


def joined(parts: Sequence[LabelledAudio]) -> LabelledAudio:
    """Audio at ``RATE``, one part after another."""
    starts = np.cumsum([0, *(part.duration for part in parts)])
    inside = [(part.time >= 0) & (part.time < part.duration) for part in parts]
    time = np.concatenate([start + part.time[kept] for start, part, kept in zip(starts, parts, inside)])
    hz = np.concatenate([part.hz[kept] for part, kept in zip(parts, inside)])
    return LabelledAudio(np.concatenate([part.samples for part in parts]), RATE, time, hz)


class Excerpts:
    """Random stretches of recordings, every moment being about as likely as any other.

    A recording that is too short is followed by the next, which is most often of the same voice.
    """

    def __init__(self, recordings: Sequence[CachedAudio]) -> None:
        self._recordings = recordings
        self._ends = np.cumsum([len(recording.load().samples) for recording in recordings])

    def __call__(self, rng: np.random.Generator, seconds: float) -> LabelledAudio:
        index, length = np.searchsorted(self._ends, rng.integers(self._ends[-1]), side="right"), round(seconds * RATE)
        audio = self._recordings[index].load()
        start = int(rng.integers(max(1, len(audio.samples) - length)))
        for following in self._recordings[index + 1 : index + _MOST_JOINED]:
            if len(audio.samples) < length:
                audio = joined([audio, following.load()])
        return LabelledAudio(np.array(audio.samples[start : start + length]), RATE, audio.time - start / RATE, audio.hz)


class Instruments:
    """Melodies played on recordings of single notes. Each group of notes is one instrument."""

    def __init__(self, notes: Sequence[CachedAudio]) -> None:
        groups = defaultdict(list)
        for note in notes:
            groups[note.group].append(note)
        self._instruments = [
            (np.array([hz_to_midi(np.nanmedian(note.hz)) for note in group]), group) for group in groups.values()
        ]
        self._pitches = np.concatenate([pitches for pitches, _ in self._instruments])
        self._owners = np.repeat(np.arange(len(groups)), [len(group) for group in groups.values()])

    def __call__(self, rng: np.random.Generator, seconds: float) -> LabelledAudio:
        """One line, whose notes follow one another closely. Every note is as likely as any other to begin it."""
        first = rng.integers(len(self._pitches))
        pitches, notes = self._instruments[self._owners[first]]
        time = np.arange(int(seconds * CONTROL_RATE) + 1) / CONTROL_RATE
        samples, hz = np.zeros(len(time) * _STEP, np.float32), np.zeros(len(time))
        pitch, pace, step = self._pitches[first], rng.uniform(0.25, 1.2), 0
        release = rng.choice([4, 4, 8, 16])  # in steps; its second half lies under the next note
        while step < len(time) - release:
            note = notes[np.abs(pitches - pitch + rng.normal(0, 1, len(pitches))).argmin()].load()
            steps = int(min(max(rng.lognormal(np.log(pace), 0.5), 0.12), note.duration) * CONTROL_RATE)
            steps = min(steps, len(time) - step)
            held = max(1, steps - release // 2)
            samples[step * _STEP : (step + steps) * _STEP] += played(rng, note, steps * _STEP, release / CONTROL_RATE)
            hz[step : step + held] = note.hz_at(time[:held])
            hz[step + held : step + steps] = np.nan
            step += held + (int(rng.uniform(0.04, 0.4) * CONTROL_RATE) if rng.random() < 0.2 else 0)
            pitch += rng.normal(0, 3)
        return LabelledAudio(samples, RATE, time, hz)

    def near(self, rng: np.random.Generator, register: float) -> tuple[np.ndarray, list[CachedAudio]]:
        """An instrument with notes around this MIDI number: their pitches, and the notes."""
        close = np.bincount(self._owners, np.abs(self._pitches - register) < 8)
        weights = np.minimum(close, 8) ** 2 + 1e-4
        return self._instruments[rng.choice(len(weights), p=weights / weights.sum())]


def played(rng: np.random.Generator, note: LabelledAudio, length: int, release: float) -> np.ndarray:
    """The start of a note at about unit power, faded out."""
    sound = np.array(note.samples[:length])
    sound *= rng.lognormal(0, 0.25) / (np.sqrt(np.square(sound[: RATE // 2]).mean()) + 1e-9)
    fade = np.linspace(1, 0, min(int(release * RATE), len(sound)), dtype=np.float32)
    sound[-len(fade) :] *= fade
    return sound
