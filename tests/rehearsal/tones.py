"""A tone of known pitch, and reading what edgepitch made of it."""

import io

import numpy as np
import soundfile

HZ, RATE = 220.0, 16_000


def write_tone(path, seconds):
    phase = 2 * np.pi * HZ * np.arange(round(seconds * RATE)) / RATE
    soundfile.write(path, sum(0.2 / harmonic * np.sin(harmonic * phase) for harmonic in range(1, 7)), RATE)
    return path


def frequencies(csv):
    """The frequency column of a track."""
    return np.genfromtxt(io.StringIO(csv), delimiter=",", names=True)["frequency"]


def cents_apart(frequency, reference):
    return np.abs(1200 * np.log2(frequency / reference))


def assert_is_the_tone(frequency):
    assert np.median(cents_apart(frequency, HZ)) < 25
