"""Seeded melodies whose notes are known exactly: played by soundfonts, spliced from recorded notes, and sung.

The note segmenter's constants were tuned on seed 0 of this material.
"""

from __future__ import annotations

import subprocess
import tempfile
from pathlib import Path
from typing import Iterator, NamedTuple

import mido
import numpy as np
from scipy import ndimage, signal

from edgepitch.audio import audio_files, read_audio, resample
from edgepitch.units import midi_to_hz

RATE = 16000
SECONDS = 12
_SYNTHESISER_DELAY = 192  # samples from a note's event to its sound

# General MIDI programs, each with the middle of its register.
_PLUCKED_AND_STRUCK = {0: 62, 24: 55, 27: 57, 32: 38, 33: 38}
PROGRAMS = {**_PLUCKED_AND_STRUCK, 35: 40, 40: 72, 42: 50, 56: 68, 57: 52, 65: 64, 66: 55, 70: 48, 71: 64, 73: 76}


class Performance(NamedTuple):
    """Mono samples, and their notes as rows of start, end and MIDI pitch."""

    name: str
    samples: np.ndarray
    notes: np.ndarray


def melody(rng: np.random.Generator, middle: float, beats: tuple[float, float]) -> np.ndarray:
    """Mostly steps, with repeats, leaps and rests. The shortest notes last a time drawn from ``beats``."""
    beat, time, key, notes = rng.uniform(*beats), 0.3, middle, []
    while time < SECONDS - 1.5:
        length = min(1.2, beat * rng.choice([1, 1, 1, 1, 2, 2, 3, 6]) * rng.uniform(0.8, 1.25))
        step = rng.choice([0, 1, 2, 3, 4, 5, 7, 12], p=[0.18, 0.22, 0.3, 0.1, 0.07, 0.07, 0.04, 0.02])
        key += step * (-1 if rng.random() < 0.5 + (key - middle) / 14 else 1)
        notes.append((time, time + length, key))
        time += length + (rng.uniform(0.1, 0.5) if rng.random() < 0.1 else 0)
    return np.array(notes)


def detached(notes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Some notes end early, as a repeated one must."""
    early = (rng.random(len(notes)) < rng.uniform(0.1, 0.7)) | (np.diff(notes[:, 2], append=0) == 0)
    gaps = np.minimum(rng.uniform(0.015, 0.07, len(notes)), 0.35 * (notes[:, 1] - notes[:, 0]))
    return notes - np.outer(early * gaps, [0, 1, 0])


def wander(rng: np.random.Generator, length: int, width: float) -> np.ndarray:
    """Noise of unit power that changes over about ``width`` points."""
    knots = rng.standard_normal(int(length / width) + 4)
    return ndimage.map_coordinates(knots, [np.arange(length) / width + 1])


def expression(notes: np.ndarray, rng: np.random.Generator, freedom: float) -> np.ndarray:
    """Semitones off the written pitch in each millisecond: drift, scoops, vibrato, and falls before rests."""
    time = np.arange(SECONDS * 1000) / 1000
    bend = freedom * (0.15 * wander(rng, len(time), 150) + 0.07 * wander(rng, len(time), 25))
    depth, rate = freedom * 1.2 * rng.random() ** 2, rng.uniform(4.5, 7)
    for (start, end, _), following in zip(notes, [*notes[1:, 0], np.inf]):
        inside = (time >= start) & (time < end)
        since = time[inside] - start
        if rng.random() < 0.4 * freedom:
            bend[inside] -= rng.uniform(0.3, 2.2) * np.exp(-since / min(rng.uniform(0.02, 0.08), (end - start) / 4))
        if end - start > 0.35:
            cycles = rate * (since + 0.008 * wander(rng, len(since), 200))
            bend[inside] += depth * ((since - rng.uniform(0, 0.2)) / 0.15).clip(0, 1) * np.sin(2 * np.pi * cycles)
        if following - end > 0.1 and rng.random() < 0.5 * freedom:
            bend[inside] -= rng.uniform(-1, 3) * np.exp((time[inside] - end) / rng.uniform(0.02, 0.06))
    return bend


def played(soundfont: Path, rng: np.random.Generator) -> Iterator[Performance]:
    """A melody on each of ``PROGRAMS``, rendered by fluidsynth."""
    scores, events = [], []
    for index, (program, middle) in enumerate(PROGRAMS.items()):
        notes, zero = detached(melody(rng, middle, (0.1, 0.3)), rng), index * SECONDS
        scores.append(notes)
        events.append((zero, mido.Message("program_change", program=program)))
        bends = expression(notes, rng, 0.1 if program in _PLUCKED_AND_STRUCK else 0.5)[::5].clip(-1.99, 1.99)
        events += [(zero + at / 200, mido.Message("pitchwheel", pitch=int(4096 * by))) for at, by in enumerate(bends)]
        for start, end, key in notes:
            events.append((zero + start, mido.Message("note_on", note=int(key), velocity=rng.integers(70, 115))))
            events.append((zero + end - 0.001, mido.Message("note_off", note=int(key))))
    events.sort(key=lambda event: event[0])
    waits = np.diff([round(1000 * time) for time, _ in events], prepend=0)
    track = mido.MidiTrack(message.copy(time=int(wait)) for (_, message), wait in zip(events, waits))
    with tempfile.TemporaryDirectory() as folder:
        score, sound = Path(folder, "score.mid"), Path(folder, "sound.wav")
        mido.MidiFile(ticks_per_beat=500, tracks=[track]).save(score)
        options = ["-niq", "-R0", "-C0", "-r", str(RATE), "-O", "float", "-o", "synth.dynamic-sample-loading=1"]
        subprocess.run(["fluidsynth", *options, "-F", sound, soundfont, score], check=True, capture_output=True)
        samples = read_audio(sound)[0][_SYNTHESISER_DELAY:]
    for index, (program, notes) in enumerate(zip(PROGRAMS, scores)):
        yield Performance(f"{soundfont.stem} {program}", samples[index * SECONDS * RATE :][: SECONDS * RATE], notes)


def spliced(folder: Path, rng: np.random.Generator) -> Iterator[Performance]:
    """A melody on each instrument of a folder of single notes, which are named like ``cello_As3.flac``."""
    instruments: dict[str, dict[int, Path]] = {}
    for path in audio_files(folder):
        name, _, note = path.stem.rpartition("_")
        if note[:1] in "CDEFGAB" and note[-1].isdigit():
            instruments.setdefault(name, {})[
                "C D EF G A B".index(note[0]) + ("s" in note) + 12 * int(note[-1]) + 12
            ] = path
    for name, files in instruments.items():
        notes = detached(melody(rng, int(np.clip(np.median(list(files)), 38, 76)), (0.1, 0.3)), rng)
        samples = np.zeros((SECONDS + 2) * RATE)
        for start, end, key in notes:
            nearest = min(files, key=lambda recorded: abs(recorded - key))
            sound, rate = read_audio(files[nearest])
            sound = resample(sound, rate * 2 ** ((key - nearest) / 12), RATE)
            sound = sound[np.argmax(np.abs(sound) > 0.1 * np.abs(sound).max()) :][: int((end - start + 0.15) * RATE)]
            release = np.exp(-(np.arange(len(sound)) / RATE - end + start).clip(0) / rng.uniform(0.008, 0.03))
            samples[int(start * RATE) :][: len(sound)] += sound * release * rng.uniform(0.5, 1) / np.abs(sound).max()
        yield Performance(name, samples, notes)


def sung(rng: np.random.Generator) -> Performance:
    """A voice that glides between notes, and sings most of them to a new syllable. A note starts with its vowel."""
    notes = melody(rng, rng.integers(46, 70), (0.13, 0.3))
    notes[:, 2] += rng.normal(0, 0.25, len(notes))
    time = np.arange(SECONDS * 1000) / 1000
    pitch, level, hiss = np.full(len(time), notes[0, 2]), np.full(len(time), -50.0), np.zeros(len(time))
    formants = np.tile([500.0, 1500.0], (len(time), 1))
    for (start, end, key), (last_start, last_end, last_key) in zip(notes, [(0, 0, notes[0, 2]), *notes]):
        pitch += (key - last_key) * (1 + np.tanh((time - start + rng.uniform(0, 0.02)) / rng.uniform(0.015, 0.06))) / 2
        inside = (time >= start) & (time < end)
        since = time[inside] - start
        level[inside] = rng.normal(0, 2) + rng.uniform(-6, 4) * since / (end - start)
        if abs(key - last_key) > 0.8 and start == last_end and rng.random() < 0.3:
            continue  # one vowel over two notes
        level[inside] -= rng.uniform(0, 7) * np.exp(-since / rng.uniform(0.02, 0.12))
        formants[time >= start] = rng.uniform(300, 800), rng.uniform(900, 2300)
        length = min(rng.uniform(0.03, 0.13), (start - last_start) / 2)
        voiced = rng.random() < 0.6
        consonant = (time >= start - length) & (time < start)
        if voiced:
            closure = rng.choice([1, 1, 2])  # a stop, such as b, falls twice as far as a nasal
            level[consonant] = level[inside].mean() - closure * rng.uniform(2, 14)
            pitch[consonant] -= closure * rng.uniform(0, 1.5) * np.hanning(consonant.sum())
            formants[consonant] = 280, 1200
        else:
            level[consonant], hiss[consonant] = -50, rng.uniform(0, 0.3)
            pitch[inside] += rng.uniform(0, 1.5) * np.exp(-since / 0.02)
    pitch += ndimage.gaussian_filter1d(expression(notes, rng, 1.0), 8)
    level = (
        ndimage.gaussian_filter1d(level, rng.uniform(6, 16))
        + 1.5 * wander(rng, len(time), 80)
        + 0.5 * wander(rng, len(time), 20)
    )
    return Performance(
        "voice", _voice(midi_to_hz(pitch), 10 ** (level / 20) * (level > -40), formants, hiss, rng), notes
    )


def _voice(
    hz: np.ndarray, gain: np.ndarray, formants: np.ndarray, hiss: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Harmonics through two formants, with breath. Each control has a value for each millisecond."""

    def per_sample(control: np.ndarray) -> np.ndarray:
        return np.interp(np.arange(SECONDS * RATE) * 1000 / RATE, np.arange(len(control)), control)

    numbers = np.arange(1, 13)[:, None]
    resonances = ndimage.gaussian_filter1d(formants, 15, axis=0).T
    partials = (0.3 + sum(1 / (1 + ((numbers * hz - centre) / 120) ** 2) for centre in resonances)) / numbers**1.3
    partials *= gain / np.linalg.norm(partials, axis=0) * (numbers * hz < RATE / 2)
    phase = (2 * np.pi * (np.cumsum(per_sample(hz)) / RATE % 1)).astype(np.float32)
    voice = sum(per_sample(partial) * np.sin(number * phase) for number, partial in enumerate(partials, 1))
    return voice + per_sample(hiss / 2 + gain * rng.uniform(0.01, 0.08)) * np.diff(rng.standard_normal(len(voice) + 1))


def recorded(performance: Performance, rng: np.random.Generator) -> Performance:
    """As a microphone in a small room would hear it."""
    time = np.arange(RATE // 2) / RATE
    echo = rng.standard_normal(len(time)) * 10 ** (-3 * time / rng.uniform(0.15, 0.6)) * (time > 0.004)
    echo *= 10 ** (rng.uniform(-28, -8) / 20) / np.linalg.norm(echo)
    heard = performance.samples + signal.fftconvolve(performance.samples, echo)[: len(performance.samples)]
    heard += heard.std() * 10 ** (rng.uniform(-55, -30) / 20) * rng.standard_normal(len(heard))
    return performance._replace(samples=(0.4 * heard / np.abs(heard).max()).astype(np.float32))
