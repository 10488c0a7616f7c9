"""Random pitch contours, as MIDI note numbers at ``CONTROL_RATE`` values a second."""

from __future__ import annotations

import numpy as np

CONTROL_RATE = 200
MAJOR_SCALE = np.array([0, 2, 4, 5, 7, 9, 11])


def wander(rng: np.random.Generator, length: int, turns_per_second: float) -> np.ndarray:
    """A smooth random curve of about unit spread."""
    position = np.arange(length) * (turns_per_second / CONTROL_RATE) + rng.random()
    knots = rng.standard_normal(int(position[-1]) + 2)
    before = position.astype(int)
    blend = 0.5 - 0.5 * np.cos(np.pi * (position - before))
    return knots[before] * (1 - blend) + knots[before + 1] * blend


def smoothed(values: np.ndarray, seconds: float) -> np.ndarray:
    """Averaged under a Hann window of this length, with the ends held."""
    half = round(seconds * CONTROL_RATE / 2)
    kernel = np.hanning(2 * half + 3)[1:-1]
    return np.convolve(np.pad(values, half, mode="edge"), kernel / kernel.sum(), mode="valid")


def scale_notes(degrees: np.ndarray) -> np.ndarray:
    """Semitones above the tonic of degrees of the major scale."""
    return 12 * (degrees // 7) + MAJOR_SCALE[degrees % 7]


def melody(rng: np.random.Generator, length: int, centre: float, note_seconds: float) -> np.ndarray:
    """Level notes that mostly move by step, in a major key whose tonic is a C."""
    durations = np.maximum(rng.lognormal(np.log(note_seconds), 0.6, length // 8 + 1) * CONTROL_RATE, 16).astype(int)
    durations = durations[: np.searchsorted(durations.cumsum(), length) + 1]
    home = round(centre * 7 / 12)
    degrees = [home + int(rng.integers(-3, 4))]
    for _ in durations[1:]:
        leap = rng.normal(0, 4.5 if rng.random() < 0.12 else 1.4)
        degrees.append(round(degrees[-1] + leap + 0.2 * (home - degrees[-1])))
    return np.repeat(scale_notes(np.array(degrees)), durations)[:length].astype(float)


def vibrato(rng: np.random.Generator, length: int, semitones: float) -> np.ndarray:
    """A wavering of 4 to 7.5 Hz, of about this depth each way."""
    rate = rng.uniform(4, 7.5) * (1 + 0.06 * wander(rng, length, 2))
    depth = semitones * np.clip(0.6 + 0.6 * wander(rng, length, 1.5), 0, 1.3)
    return depth * np.sin(2 * np.pi * (rate.cumsum() / CONTROL_RATE + rng.random()))


def sung(rng: np.random.Generator, notes: np.ndarray) -> np.ndarray:
    """Notes as a singer gives them: glides, overshoot, vibrato and imperfect tuning."""
    glide = rng.uniform(0.05, 0.22)
    near = smoothed(notes, glide)
    contour = near + rng.uniform(0, 0.6) * (near - smoothed(notes, 2.5 * glide))
    contour += vibrato(rng, len(notes), rng.choice([0.1, 0.3, 0.6, 1.1]) * rng.uniform(0.5, 1))
    return contour + rng.uniform(0.05, 0.35) * (wander(rng, len(notes), 4) + 0.35 * wander(rng, len(notes), 20))


def spoken(rng: np.random.Generator, sounding: np.ndarray, centre: float) -> np.ndarray:
    """Intonation, with the quick bends that consonants cause: voicing tends to start high and to end low."""
    length, liveliness = len(sounding), rng.uniform(0.4, 1.3)
    edges = 2 * (1 - smoothed(sounding.astype(float), rng.uniform(0.06, 0.14))).clip(max=0.5)
    starting = np.sign(np.gradient(smoothed(sounding.astype(float), 0.14)))
    bends = rng.uniform(0, 1.3) * edges * (starting + 1.8 * wander(rng, length, 7))
    movement = 2 * wander(rng, length, 1.5) + 1.4 * wander(rng, length, 6) + 0.25 * wander(rng, length, 25)
    return centre + liveliness * movement + bends


def turning(rng: np.random.Generator, length: int) -> np.ndarray:
    """Quick turns about 0: a trill's regular swing, or the irregular ones of a rough voice."""
    rate = 2 ** rng.uniform(2.5, 4.4)
    depth = rng.uniform(0.15, 1) * min(2.0, 18 / rate)
    if rng.random() < 0.5:
        return 0.7 * depth * wander(rng, length, 2 * rate)
    turns = (rate * (1 + rng.choice([0, 0.1]) * wander(rng, length, 3))).cumsum() / CONTROL_RATE
    return depth * np.sin(2 * np.pi * (turns + rng.random()))


def sweeps(rng: np.random.Generator, length: int, fastest: float) -> tuple[np.ndarray, np.ndarray]:
    """Calls that rise, fall or arch about 0 by up to ``fastest`` semitones a second, and when they sound."""
    seconds = 2 ** rng.uniform(-4.2, -1.5)
    sounding = gate(rng, length, seconds, rng.uniform(0.04, 0.15))
    contour, direction = np.zeros(length), rng.choice([-1, 1])
    for start, stop in np.flatnonzero(np.diff(sounding, prepend=False, append=False)).reshape(-1, 2):
        direction *= -1 if rng.random() < 0.15 else 1
        span = direction * min(16, rng.uniform(0.2, 1) * fastest * (stop - start) / CONTROL_RATE)
        # It runs on into the rests, where the sound fades in and out.
        near = np.arange(max(0, start - 3), min(length, stop + 3))
        through = (near - start) / (stop - start) - 0.5
        contour[near] = span * (through**2 - 0.1 if rng.random() < 0.25 else through) + rng.normal(0, 1)
    return contour, sounding


def gate(rng: np.random.Generator, length: int, sounding: float, resting: float) -> np.ndarray:
    """True during sounds and false during rests, which last about the given seconds."""
    pairs = length // 8 + 1
    seconds = rng.lognormal(np.log([sounding, resting]), 0.6, (pairs, 2)).ravel()
    durations = np.clip(seconds * CONTROL_RATE, 6, 2 * length).astype(int)
    durations = durations[: np.searchsorted(durations.cumsum(), length + durations[0]) + 1]
    pattern = np.repeat(np.arange(len(durations)) % 2 == 0, durations)
    start = rng.integers(durations[0])
    return pattern[start : start + length]
