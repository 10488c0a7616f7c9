"""The hum of the mains, and of machines."""

from __future__ import annotations

import math

import numpy as np

from edgepitch.synthesis.contours import CONTROL_RATE
from edgepitch.synthesis.labelled import LabelledAudio
from edgepitch.units import MAINS_HZ

_TABLE = 4096


def hum_like(rng: np.random.Generator, seconds: float, sample_rate: int, hz: float | None = None) -> LabelledAudio:
    """A steady tone, anything from a dull hum to a buzz, at ``hz`` or close to a mains frequency."""
    hz = hz or rng.choice(MAINS_HZ) * (1 + rng.normal(0, 0.002))
    numbers = np.arange(1, 1 + min(round(2 ** rng.uniform(0, 5.5)), int(0.45 * sample_rate / hz)))
    levels = numbers ** -rng.uniform(0.2, 2) * rng.lognormal(0, rng.choice([0, 0.4, 0.9]), len(numbers))
    levels[1::2] *= rng.choice([1, 1, 0.2])
    turns = rng.random(len(numbers)) * rng.integers(2) + 0.75
    cycle = np.fft.irfft(np.append(0, levels * np.exp(2j * np.pi * turns)), _TABLE)
    steps = math.ceil(seconds * CONTROL_RATE)
    position = np.arange(round(steps * sample_rate / CONTROL_RATE)) * (_TABLE * hz / sample_rate)
    samples = (0.1 * cycle / cycle.std()).astype(np.float32)[position.astype(int) % _TABLE]
    return LabelledAudio(samples, sample_rate, np.arange(steps) / CONTROL_RATE, np.full(steps, hz))
