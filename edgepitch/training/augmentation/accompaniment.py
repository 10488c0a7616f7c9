"""A backing band in C major, the key of the synthetic and resung melodies, so that it plays in tune with them."""

from __future__ import annotations

from typing import Callable, Tuple

import numpy as np

from edgepitch.baselines import RATE
from edgepitch.synthesis import contours
from edgepitch.training.augmentation.sources import Instruments, played
from edgepitch.units import midi_to_hz

# The pitches that an instrument has, and what plays one of them, by its index, for some samples.
_Player = Tuple[np.ndarray, Callable[[int, int], np.ndarray]]
_TABLE = 2048


def accompaniment(rng: np.random.Generator, instruments: Instruments, length: int, tune: bool = True) -> np.ndarray:
    """``length`` samples at ``RATE``: chords, and at random a bass, an arpeggio, drums and, if allowed, a tune."""
    mix = np.zeros(length, np.float32)
    beat = int(rng.uniform(0.3, 0.9) * RATE)
    roots = np.repeat(rng.integers(6, size=length // beat + 2), rng.choice([2, 4]))
    offset = int(rng.integers(beat))
    # Each part is (chance, register, notes at once, beats per stroke, degrees above the root).
    for chance, register, voices, beats, degrees in (
        (0.8, rng.uniform(31, 45), 1, rng.choice([0.5, 1, 2]), [0, 4]),
        (1.0, rng.uniform(52, 68), 3, rng.choice([1, 2, 4]), [0, 2, 4]),
        (0.5, rng.uniform(52, 76), 1, rng.choice([0.5, 1]), [0, 2, 4]),
        (0.35 * tune, rng.uniform(60, 84), 1, rng.choice([0.5, 1, 2]), range(7)),
    ):
        if rng.random() > chance:
            continue
        pitches, play = _synthesiser(rng, register) if rng.random() < 0.35 else _sampler(rng, instruments, register)
        level, ring = rng.lognormal(0, 0.5) / np.sqrt(voices), rng.uniform(1, 1.3 if beats > 1 else 2.2)
        for start in range(0, length + offset, int(beats * beat)):
            chord = contours.scale_notes(roots[start // beat] + np.array(degrees))
            off_chord = np.abs((pitches[:, None] - chord + 6) % 12 - 6).min(axis=1)
            cost = 8 * off_chord + np.abs(pitches - register) + rng.uniform(0, 7, len(pitches))
            for index in cost.argsort()[:voices]:
                _add(mix, level * play(index, int(ring * beats * beat)), start - offset)
    if rng.random() < 0.65:
        kit = [rng.lognormal(0.3, 0.6) * _drum(rng, kind) for kind in ("kick", "hat", "snare", "hat")]
        for stroke, start in enumerate(range(0, length + offset, beat // 2)):
            _add(mix, kit[stroke % len(kit)], start - offset)
    return mix


def _sampler(rng: np.random.Generator, instruments: Instruments, register: float) -> _Player:
    pitches, notes = instruments.near(rng, register)
    return pitches, lambda index, length: played(rng, notes[index].load(), length, release=0.06)


def _synthesiser(rng: np.random.Generator, register: float) -> _Player:
    """Anything from a plucked bass to a string pad: a wavetable, doubled out of tune, under an envelope."""
    pitches = np.arange(round(register) - 9, round(register) + 10, dtype=float)
    numbers = np.arange(1, int(min(40, 0.5 * RATE / midi_to_hz(pitches[-1]))) + 2)
    levels = numbers ** -rng.uniform(0.5, 2.2) * rng.lognormal(0, 0.5, len(numbers))
    table = np.fft.irfft(np.append(0, levels * np.exp(2j * np.pi * rng.random(len(numbers)))), _TABLE)
    table = (table / table.std()).astype(np.float32)
    attack, decay, detune = rng.choice([0.004, 0.02, 0.15]), rng.choice([0.25, 0.8, 20]), rng.uniform(0, 0.008)

    def play(index: int, length: int) -> np.ndarray:
        time = np.arange(length, dtype=np.float32) / RATE
        phase = time * np.float32(_TABLE * midi_to_hz(pitches[index]))
        sound = table[phase.astype(np.int32) & _TABLE - 1]
        sound += 0.7 * table[(phase * np.float32(1 + detune)).astype(np.int32) & _TABLE - 1]
        edges = np.minimum(time / np.float32(attack), time[::-1] / 0.05).clip(max=1)
        return sound * edges * np.exp(time / np.float32(-decay))

    return pitches, play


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
