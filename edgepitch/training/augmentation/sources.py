"""The targets of training scenes. A source draws labelled audio at ``RATE``, of about the length asked for."""

from __future__ import annotations

from collections import defaultdict
from typing import Callable, Sequence

import numpy as np

from edgepitch.baselines import RATE
from edgepitch.synthesis import LabelledAudio, phrases
from edgepitch.synthesis.contours import CONTROL_RATE
from edgepitch.training.corpus.cache import CachedAudio
from edgepitch.training.recipe import Source
from edgepitch.units import hz_to_midi

Draw = Callable[[np.random.Generator, float], LabelledAudio]

_STEP = RATE // CONTROL_RATE


class Synthetic:
    def __init__(self, source: Source) -> None:
        self._kind, self._notes = source.kind, hz_to_midi(source.range_hz)

    def __call__(self, rng: np.random.Generator, seconds: float) -> LabelledAudio:
        if self._kind == "synthetic-instruments":
            return phrases.instrument_like(rng, seconds, RATE, centre=rng.uniform(*self._notes))
        if self._kind == "synthetic-tones":
            return phrases.tone_like(rng, seconds, RATE, centre=rng.uniform(*self._notes))
        return (phrases.speech_like if self._kind == "synthetic-speech" else phrases.song_like)(rng, seconds, RATE)


class Excerpts:
    """Random stretches of recordings, every moment being about as likely as any other."""

    def __init__(self, takes: Sequence[CachedAudio]) -> None:
        self._takes = takes
        self._ends = np.cumsum([len(take.load().samples) for take in takes])

    def __call__(self, rng: np.random.Generator, seconds: float) -> LabelledAudio:
        audio = self._takes[np.searchsorted(self._ends, rng.integers(self._ends[-1]), side="right")].load()
        length = round(seconds * RATE)
        start = int(rng.integers(max(1, len(audio.samples) - length)))
        return LabelledAudio(np.array(audio.samples[start : start + length]), RATE, audio.time - start / RATE, audio.hz)


class Instruments:
    """Melodies played on recordings of single notes. Each group of notes is one instrument."""

    def __init__(self, takes: Sequence[CachedAudio]) -> None:
        groups = defaultdict(list)
        for take in takes:
            groups[take.group].append(take)
        self._instruments = [
            (np.array([hz_to_midi(np.nanmedian(take.hz)) for take in group]), group) for group in groups.values()
        ]

    def __call__(self, rng: np.random.Generator, seconds: float) -> LabelledAudio:
        """One line, whose notes follow one another closely."""
        pitches, takes = self._instruments[rng.integers(len(self._instruments))]
        time = np.arange(int(seconds * CONTROL_RATE) + 1) / CONTROL_RATE
        samples, hz = np.zeros(len(time) * _STEP, np.float32), np.zeros(len(time))
        pitch, pace, step = rng.choice(pitches), rng.uniform(0.25, 1.0), 0
        while step < len(time) - 4:
            pitch += rng.normal(0, 3)
            note = takes[np.abs(pitches - pitch + rng.normal(0, 1, len(pitches))).argmin()].load()
            steps = int(min(max(rng.lognormal(np.log(pace), 0.5), 0.1), note.duration) * CONTROL_RATE)
            steps = min(steps, len(time) - step)
            samples[step * _STEP : (step + steps) * _STEP] += played(rng, note, steps * _STEP, release=0.02)
            hz[step : step + steps - 2] = note.hz_at(time[: steps - 2])
            step += steps + (int(rng.uniform(0.03, 0.4) * CONTROL_RATE) if rng.random() < 0.2 else -2)
            step += 4 * (step >= len(time) - 2)
        return LabelledAudio(samples, RATE, time, hz)

    def near(self, rng: np.random.Generator, register: float) -> tuple[np.ndarray, list[CachedAudio]]:
        """An instrument with notes around this MIDI number: their pitches, and the notes."""
        weights = np.array([min((np.abs(pitches - register) < 8).sum(), 8) + 0.01 for pitches, _ in self._instruments])
        return self._instruments[rng.choice(len(weights), p=weights / weights.sum())]


def played(rng: np.random.Generator, note: LabelledAudio, length: int, release: float) -> np.ndarray:
    """The start of a note at about unit power, faded out."""
    sound = np.array(note.samples[:length])
    sound *= rng.lognormal(0, 0.25) / (np.sqrt(np.square(sound[: RATE // 2]).mean()) + 1e-9)
    fade = np.linspace(1, 0, min(int(release * RATE), len(sound)), dtype=np.float32)
    sound[-len(fade) :] *= fade
    return sound
