"""Speech-, song- and instrument-like phrases by additive synthesis."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from edgepitch.synthesis import contours
from edgepitch.synthesis.contours import CONTROL_RATE, smoothed, wander
from edgepitch.synthesis.labelled import LabelledAudio
from edgepitch.synthesis.tones import coloured_noise, harmonic_tone, stretched
from edgepitch.units import hz_to_midi, midi_to_hz

LOWEST_NOTE, HIGHEST_NOTE = 23.3, 95.7
_MOST_HARMONICS = 40
_FORMANT_RANGES_HZ = ((280, 850), (850, 2300), (2300, 3100), (3200, 4200))
_PHRASE_SECONDS = 1.0
_FADED_DB = 50
_HARMONY_SEMITONES = (-9, -8, -7, -5, -4, -3, 3, 4, 4, 5, 7, 7, 7, 8, 9)
_VOICE_NOTES, _TELEPHONE_HZ = (37, 58), (300, 3400)


def _vowels(rng: np.random.Generator, hz: np.ndarray, changes_per_second: float) -> np.ndarray:
    """Amplitudes ``[harmonics, steps]`` of a voice whose formants move."""
    numbers = np.arange(1, _MOST_HARMONICS + 1)[:, None]
    amplitudes = np.repeat(numbers ** -rng.uniform(0.8, 2.0), len(hz), axis=1)
    for low, high in _FORMANT_RANGES_HZ:
        formant = low + (high - low) * (0.5 + 0.5 * np.tanh(wander(rng, len(hz), changes_per_second)))
        ratio = numbers * hz / formant
        amplitudes /= np.hypot(1 - ratio**2, ratio * rng.uniform(90, 220) / formant)
    return amplitudes


def _instrument(rng: np.random.Generator, hz: np.ndarray) -> np.ndarray:
    """Amplitudes ``[harmonics, steps]`` of anything from a sine to a buzz, through a fixed resonant body."""
    count = int(rng.choice([1, 3, 6, 12, 24, _MOST_HARMONICS], p=[0.04, 0.06, 0.14, 0.32, 0.3, 0.14]))
    numbers = np.arange(1, count + 1)
    roughness = rng.choice([0, 0.3, 0.7])
    levels = numbers ** -rng.uniform(0, 2) * rng.lognormal(0, roughness, count)
    if rng.random() < 0.2:
        levels[1::2] *= rng.uniform(0, 0.3)  # a clarinet's hollow sound
    if count > 6 and rng.random() < 0.2:
        levels[: rng.integers(1, 4)] *= rng.uniform(0, 0.25)  # a weak fundamental
    octaves = np.linspace(4, 14, 40)
    body = rng.normal(0, roughness, len(octaves))
    if count > 6 and rng.random() < 0.45:  # a reed's or a horn's formant, in which one or two harmonics dominate
        centre = np.log2(np.median(hz) * rng.uniform(1.5, 6))
        body += rng.uniform(1.5, 4) * np.exp(-(((octaves - centre) / rng.uniform(0.3, 0.9)) ** 2))
    return levels[:, None] * np.exp(np.interp(np.log2(numbers[:, None] * hz), octaves, body))


def _render(
    rng: np.random.Generator,
    hz: np.ndarray,
    amplitudes: np.ndarray,
    sounding: np.ndarray,
    loudness: np.ndarray,
    sample_rate: int,
) -> LabelledAudio:
    length = round(len(hz) * sample_rate / CONTROL_RATE)
    envelope = loudness * smoothed(sounding.astype(float), rng.uniform(0.01, 0.05))
    amplitudes = amplitudes * envelope / np.linalg.norm(amplitudes, axis=0)
    phases = rng.random(len(amplitudes)) * rng.choice([0, 0.3, 1]) + rng.choice([0, 0.25])
    samples = harmonic_tone(stretched(hz, length), sample_rate, amplitudes, phases)
    breath = 10 ** (rng.uniform(-70, -18) / 20) * stretched(envelope.astype(np.float32), length)
    samples += breath * rng.standard_normal(length, dtype=np.float32)
    return LabelledAudio(0.1 * samples, sample_rate, np.arange(len(hz)) / CONTROL_RATE, hz * sounding)


def _in_range(notes: np.ndarray, centre: float = 60) -> np.ndarray:
    """Hertz, within the range that most networks share unless the phrase is centred near or beyond its ends."""
    return midi_to_hz(notes.clip(min(LOWEST_NOTE, centre - 4), max(HIGHEST_NOTE, centre + 4)))


def speech_like(rng: np.random.Generator, seconds: float, sample_rate: int) -> LabelledAudio:
    """Syllables with a speaker's intonation."""
    steps = math.ceil(seconds * CONTROL_RATE)
    sounding = contours.gate(rng, steps, 0.22, 0.11)
    hz = _in_range(contours.spoken(rng, sounding, rng.uniform(41, 64)))
    loudness = np.exp(0.4 * wander(rng, steps, 6)) * smoothed(sounding.astype(float), rng.uniform(0.02, 0.12)) ** 2
    return _render(rng, hz, _vowels(rng, hz, 7), sounding, loudness, sample_rate)


def song_like(rng: np.random.Generator, seconds: float, sample_rate: int) -> LabelledAudio:
    """Vowels sung on a melody in C major."""
    steps = math.ceil(seconds * CONTROL_RATE)
    notes = contours.melody(rng, steps, rng.uniform(46, 76), rng.uniform(0.2, 0.6))
    hz = _in_range(contours.sung(rng, notes) + rng.normal(0, 0.15))
    loudness = np.exp(0.35 * wander(rng, steps, 3))
    return _render(rng, hz, _vowels(rng, hz, 2.5), contours.gate(rng, steps, 0.8, 0.12), loudness, sample_rate)


def instrument_like(
    rng: np.random.Generator, seconds: float, sample_rate: int, centre: float | None = None
) -> LabelledAudio:
    """Notes, a held tone or a glide, around the MIDI note ``centre`` or anywhere in the range."""
    steps = math.ceil(seconds * CONTROL_RATE)
    centre = rng.uniform(LOWEST_NOTE - 1, HIGHEST_NOTE + 1) if centre is None else centre
    style = rng.choice(["notes", "held", "glide"], p=[0.6, 0.25, 0.15])
    if style == "notes":
        notes = smoothed(contours.melody(rng, steps, centre, rng.uniform(0.2, 0.9)), rng.uniform(0, 0.04))
        notes += rng.uniform(-0.5, 0.5) + rng.uniform(0, 0.08) * wander(rng, steps, 8)
    else:
        notes = centre + (style == "glide") * rng.uniform(1, 8) * wander(rng, steps, rng.uniform(0.3, 2))
    hz = _in_range(notes + contours.vibrato(rng, steps, rng.choice([0, 0, 0.15, 0.5])), centre)
    loudness = np.exp(rng.choice([0, 0.15, 0.4]) * wander(rng, steps, 3))
    sounding = contours.gate(rng, steps, 1.5 if style == "notes" else 8, 0.12)
    return _render(rng, hz, _instrument(rng, hz), sounding, loudness, sample_rate)


def pluck_like(rng: np.random.Generator, seconds: float, sample_rate: int, centre: float) -> LabelledAudio:
    """Notes near the MIDI note ``centre`` that die away, from short pings to long strings."""
    steps = math.ceil(seconds * CONTROL_RATE)
    decay_db = 2 ** rng.uniform(2.8, np.interp(centre, [30, 70], [5.5, 9]))  # each second
    notes = contours.melody(rng, steps, centre, rng.uniform(0.3, 1) * (1 + 60 / decay_db))
    index = np.arange(steps)
    since = (index - np.maximum.accumulate(index * (np.diff(notes, prepend=0) != 0))) / CONTROL_RATE
    fallen_db = (decay_db * since).clip(max=120)
    hz = _in_range(notes + rng.uniform(-0.5, 0.5), centre)
    amplitudes = _instrument(rng, hz)
    amplitudes *= 10 ** (-rng.uniform(0, 0.01) * np.arange(len(amplitudes))[:, None] * fallen_db.clip(max=40))
    audio = _render(rng, hz, amplitudes, np.ones(steps, bool), 10 ** (-fallen_db / 20), sample_rate)
    return dataclasses.replace(audio, hz=np.where(fallen_db < _FADED_DB, hz, np.nan))


def tone_like(rng: np.random.Generator, seconds: float, sample_rate: int, centre: float) -> LabelledAudio:
    """A signal generator's output near the MIDI note ``centre``: a sine or a plain series, steady or modulated.

    Some series lack their fundamental. In the range of speech, some have only the harmonics that a telephone passes.
    """
    steps = math.ceil(seconds * CONTROL_RATE)
    time = np.arange(steps) / CONTROL_RATE
    rate = 2 ** rng.uniform(-2, 3)
    depth = (rng.random() < 0.35) * rng.uniform(0.2, 1) * min(6, 8 / rate) * np.interp(centre, [28, 50], [0.15, 1])
    hz = _in_range(centre + depth * np.sin(2 * np.pi * (rate * time + rng.random())), centre)
    by_telephone = _VOICE_NOTES[0] < centre < _VOICE_NOTES[1] and rng.random() < 0.4
    count = _MOST_HARMONICS if by_telephone else 1 if rng.random() < 0.45 else round(2 ** rng.uniform(1, 5))
    numbers = np.arange(1.0, count + 1)
    amplitudes = 0.1 * numbers ** -rng.choice([0, 0.5, 1, 1, 1, 2])
    if count > 3 and centre < _VOICE_NOTES[0] + 6 and not by_telephone and rng.random() < 0.3:
        amplitudes[::2] *= 10 ** (rng.uniform(-26, -8, len(amplitudes[::2])) / 20)  # a bass through a small speaker
    elif count > 3 and centre < HIGHEST_NOTE and rng.random() < 0.3:
        amplitudes[0] = 0
    if by_telephone:
        amplitudes *= (numbers * hz[0] > _TELEPHONE_HZ[0]) & (numbers * hz[0] < _TELEPHONE_HZ[1])
    phases = rng.random(count) * (rng.random() < 0.4) + rng.choice([0, 0.25])
    samples = harmonic_tone(stretched(hz, round(steps * sample_rate / CONTROL_RATE)), sample_rate, amplitudes, phases)
    return LabelledAudio(samples, sample_rate, time, hz)


def turn_like(rng: np.random.Generator, seconds: float, sample_rate: int, centre: float) -> LabelledAudio:
    """A voice or an instrument near the MIDI note ``centre``, whose pitch turns 6 to 20 times a second."""
    steps = math.ceil(seconds * CONTROL_RATE)
    sounding = contours.gate(rng, steps, rng.choice([0.3, 3]), 0.1)
    glide = contours.spoken(rng, sounding, centre) if rng.random() < 0.5 else centre
    hz = _in_range(glide + contours.turning(rng, steps), centre)
    amplitudes = _vowels(rng, hz, 5) if rng.random() < 0.5 else _instrument(rng, hz)
    return _render(rng, hz, amplitudes, sounding, np.exp(rng.choice([0, 0.3]) * wander(rng, steps, 6)), sample_rate)


def sweep_like(rng: np.random.Generator, seconds: float, sample_rate: int, centre: float) -> LabelledAudio:
    """Fast sweeps through the MIDI note ``centre``: slides where it is low, and a bird's chirps where it is high."""
    steps = math.ceil(seconds * CONTROL_RATE)
    contour, sounding = contours.sweeps(rng, steps, fastest=np.interp(centre, [45, 70, 95], [40, 90, 200]))
    hz = midi_to_hz(centre + contour)
    is_whistle = rng.random() < np.interp(centre, [60, 90], [0.1, 0.9])
    amplitudes = np.outer([1, rng.uniform(0, 0.2)], np.ones(steps)) if is_whistle else _instrument(rng, hz)
    return _render(rng, hz, amplitudes, sounding, np.exp(0.2 * wander(rng, steps, 4)), sample_rate)


def harmony_to(rng: np.random.Generator, lead: np.ndarray, loudness: np.ndarray, sample_rate: int) -> np.ndarray:
    """A second voice at a consonant interval from the pitch ``lead``, with a vibrato of its own."""
    sounding, step = lead > 0, np.arange(len(lead))
    notes = smoothed(np.interp(step, step[sounding], hz_to_midi(lead[sounding])), rng.uniform(0.02, 0.2))
    notes += rng.choice(_HARMONY_SEMITONES) + rng.normal(0, 0.06) + contours.vibrato(rng, len(lead), rng.random() / 2)
    hz = _in_range(notes)
    amplitudes = _vowels(rng, hz, 2.5) if rng.random() < 0.5 else _instrument(rng, hz)
    return _render(rng, hz, amplitudes, sounding, loudness, sample_rate).samples


def varied_audio(seconds: float, sample_rate: int, seed: int) -> LabelledAudio:
    """Phrases of each kind in turn, at different levels, in light noise. A seed always gives the same audio."""
    rng = np.random.default_rng(seed)
    samples, labels = [], []
    for index in range(max(1, math.ceil(seconds / _PHRASE_SECONDS))):
        if index % 3 == 2:
            phrase = instrument_like(rng, _PHRASE_SECONDS, sample_rate, centre=rng.uniform(42, 78))
        else:
            phrase = (song_like, speech_like)[index % 3](rng, _PHRASE_SECONDS, sample_rate)
        inside = (phrase.time > 0.04) & (phrase.time < _PHRASE_SECONDS - 0.04)
        sound = phrase.samples * stretched(smoothed(inside.astype(float), 0.02), len(phrase.samples))
        sound *= rng.uniform(0.2, 0.8) / max(np.abs(sound).max(), 1e-3)
        samples.append(sound + 10 ** rng.uniform(-3.5, -2.3) * coloured_noise(rng, len(sound), rng.random()))
        labels.append(phrase.hz * inside)
    hz = np.concatenate(labels)[: math.floor(seconds * CONTROL_RATE) + 1]
    audio = np.concatenate(samples)[: round(seconds * sample_rate)].astype(np.float32)
    return LabelledAudio(audio, sample_rate, np.arange(len(hz)) / CONTROL_RATE, hz)
