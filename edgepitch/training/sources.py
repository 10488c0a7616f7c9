"""Where the target of a training scene comes from. A source draws labelled audio at ``RATE``, of about a given length."""

from __future__ import annotations

from collections import defaultdict
from typing import Callable, Sequence

import numpy as np

from edgepitch.baselines import RATE
from edgepitch.synthesis import LabelledAudio, contours, phrases
from edgepitch.synthesis.contours import CONTROL_RATE
from edgepitch.training.material import Take
from edgepitch.units import hz_to_midi

Draw = Callable[[np.random.Generator, float], LabelledAudio]

_STEP = RATE // CONTROL_RATE

SYNTHETIC: dict[str, Callable[[np.random.Generator, float, int], LabelledAudio]] = {
    "synthetic-speech": phrases.speech_like,
    "synthetic-song": phrases.song_like,
    "synthetic-instruments": phrases.instrument_like,
}


class Synthetic:
    def __init__(self, kind: str) -> None:
        self._kind = kind

    def __call__(self, rng: np.random.Generator, seconds: float) -> LabelledAudio:
        return SYNTHETIC[self._kind](rng, seconds, RATE)


class Excerpts:
    """Random stretches of recordings, every moment being about as likely as any other."""

    def __init__(self, takes: Sequence[Take]) -> None:
        self._takes = takes
        self._ends = np.cumsum([len(take.load().samples) for take in takes])

    def __call__(self, rng: np.random.Generator, seconds: float) -> LabelledAudio:
        audio = self._takes[np.searchsorted(self._ends, rng.integers(self._ends[-1]), side="right")].load()
        length = round(seconds * RATE)
        start = int(rng.integers(max(1, len(audio.samples) - length)))
        return LabelledAudio(np.array(audio.samples[start : start + length]), RATE, audio.time - start / RATE, audio.hz)


class Instruments:
    """Melodies and accompaniments, played on recordings of single notes. Each group of notes is one instrument."""

    def __init__(self, takes: Sequence[Take]) -> None:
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
            samples[step * _STEP : (step + steps) * _STEP] += _played(rng, note, steps * _STEP, release=0.02)
            hz[step : step + steps - 2] = note.hz_at(time[: steps - 2])
            step += steps + (int(rng.uniform(0.03, 0.4) * CONTROL_RATE) if rng.random() < 0.2 else -2)
            step += 4 * (step >= len(time) - 2)
        return LabelledAudio(samples, RATE, time, hz)

    def accompaniment(self, rng: np.random.Generator, length: int) -> np.ndarray:
        """Bass, chords and drums in C major, the key of the synthetic and resung melodies."""
        mix = np.zeros(length, np.float32)
        beat = int(rng.uniform(0.3, 0.8) * RATE)
        roots = np.repeat(rng.integers(6, size=length // beat + 2), rng.choice([2, 4]))
        # Each part is (register, notes at once, beats per stroke).
        parts = [(rng.uniform(33, 45), 1, rng.choice([1, 2])), (rng.uniform(54, 68), 3, rng.choice([1, 2, 4]))]
        parts.append((rng.uniform(55, 80), 1, rng.choice([0.5, 1])))
        offset = int(rng.integers(beat))
        for register, voices, beats in (part for index, part in enumerate(parts) if index == 1 or rng.random() < 0.7):
            pitches, takes = self._instrument_near(rng, register)
            level, ring = rng.lognormal(0, 0.5) / np.sqrt(voices), rng.uniform(1, 1.3 if beats > 1 else 2.2)
            for start in range(0, length + offset, int(beats * beat)):
                chord = contours.scale_notes(roots[start // beat] + np.array([0, 2, 4]))
                off_chord = np.abs((pitches[:, None] - chord + 6) % 12 - 6).min(axis=1)
                cost = 8 * off_chord + np.abs(pitches - register) + rng.uniform(0, 7, len(pitches))
                for index in cost.argsort()[:voices]:
                    sound = _played(rng, takes[index].load(), int(ring * beats * beat), release=0.06)
                    _add(mix, level * sound, start - offset)
        if rng.random() < 0.6:
            kit = [rng.lognormal(0.3, 0.6) * _drum(rng, kind) for kind in ("kick", "hat", "snare", "hat")]
            for stroke, start in enumerate(range(0, length + offset, beat // 2)):
                _add(mix, kit[stroke % len(kit)], start - offset)
        return mix

    def _instrument_near(self, rng: np.random.Generator, register: float) -> tuple[np.ndarray, list[Take]]:
        weights = np.array([min((np.abs(pitches - register) < 8).sum(), 8) + 0.01 for pitches, _ in self._instruments])
        return self._instruments[rng.choice(len(weights), p=weights / weights.sum())]


def _played(rng: np.random.Generator, note: LabelledAudio, length: int, release: float) -> np.ndarray:
    """The start of a note at about unit power, faded out."""
    sound = np.array(note.samples[:length])
    sound *= rng.lognormal(0, 0.25) / (np.sqrt(np.square(sound[: RATE // 2]).mean()) + 1e-9)
    fade = np.linspace(1, 0, min(int(release * RATE), len(sound)), dtype=np.float32)
    sound[-len(fade) :] *= fade
    return sound


def _drum(rng: np.random.Generator, kind: str) -> np.ndarray:
    time = np.arange(RATE // 4, dtype=np.float32) / RATE
    noise = rng.standard_normal(len(time), dtype=np.float32)
    if kind == "hat":
        return 0.4 * np.diff(noise, prepend=noise[:1]) * np.exp(-time / rng.uniform(0.01, 0.05))
    hz = rng.uniform(*((45, 80) if kind == "kick" else (150, 260))) * (1 + np.exp(-time / 0.02))
    tone = np.sin(2 * np.pi * hz.cumsum() / RATE)
    return (3 * tone if kind == "kick" else tone + noise) * np.exp(-time / rng.uniform(0.03, 0.09))


def _add(mix: np.ndarray, sound: np.ndarray, start: int) -> None:
    sound = sound[max(0, -start) : max(0, len(mix) - start)]
    mix[max(0, start) : max(0, start) + len(sound)] += sound
