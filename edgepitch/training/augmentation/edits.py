"""Events in a target's course, which teach a network with a memory when to hold on and when to let go."""

from __future__ import annotations

from typing import Callable, Tuple

import numpy as np

from edgepitch.synthesis.contours import CONTROL_RATE, smoothed
from edgepitch.synthesis.tones import stretched
from edgepitch.units import cents_between

#: Samples, and their labels at ``CONTROL_RATE``.
Target = Tuple[np.ndarray, np.ndarray]
_HELD_SECONDS = 0.25


def rms(samples: np.ndarray) -> float:
    """The root mean square, which is never quite 0."""
    return float(np.sqrt(np.dot(samples, samples) / len(samples))) + 1e-9


def edited(rng: np.random.Generator, target: Target, another: Callable[[], Target]) -> Target:
    """Any of: another source taking over, a change of level, dips, a late start, a pause and an early end."""
    samples, hz = target
    time = np.arange(len(hz)) / CONTROL_RATE

    def faded(on: np.ndarray, seconds: float) -> np.ndarray:
        return stretched(smoothed(on.astype(float), seconds).astype(np.float32), len(samples))

    handover, change, pause, end = rng.uniform(0.2, 0.85, 4) * time[-1]
    if rng.random() < 0.08:
        other, other_hz = another()
        other = other * np.float32(rng.lognormal(0, 0.5) * rms(samples) / rms(other))
        samples = samples + (other - samples) * faded(time >= handover, 0.02)
        hz = np.where(time >= handover, other_hz, hz)
    if rng.random() < 0.14:
        samples = samples * np.float32(10 ** (rng.uniform(-10, 10) / 20)) ** faded(time >= change, 0.3)
    if rng.random() < 0.25:
        samples = samples * stretched(_articulation(rng, hz), len(samples))
    silent = np.zeros(len(time), bool)
    for chance, start, stop in (
        (0.4, 0, rng.uniform(0.02, 0.2) * time[-1]),
        (0.3, pause, pause + rng.uniform(0.03, 0.2) * time[-1]),
        (0.15, end, np.inf),
    ):
        silent |= (rng.random() < chance) & (time >= start) & (time < stop)
    return samples * faded(~silent, 0.02), np.where(silent, 0, hz)


def cut_short(rng: np.random.Generator, target: Target) -> Target:
    """The target with a long rest in it, which may last to the end."""
    samples, hz = target
    start = rng.uniform(0.25, 0.7)
    through = np.linspace(0, 1, len(hz))
    silent = (through > start) & (through < start + rng.uniform(0.1, 1))
    return samples * stretched(smoothed(1.0 - silent, 0.02).astype(np.float32), len(samples)), np.where(silent, 0, hz)


def _articulation(rng: np.random.Generator, hz: np.ndarray) -> np.ndarray:
    """Gains that end held notes in a dip, as a tongue or a bow does. The pitch goes on through it."""
    sounding, step = hz > 0, np.arange(len(hz))
    held = step - np.maximum.accumulate(step * ~sounding) > _HELD_SECONDS * CONTROL_RATE
    goes_on = np.abs(cents_between(np.roll(hz, -1), hz)) < 20
    ends = np.flatnonzero(held & (~goes_on | (rng.random(len(hz)) < 0.7 / CONTROL_RATE)))
    ends = ends[np.diff(ends, prepend=-len(hz)) > _HELD_SECONDS * CONTROL_RATE][:, None]
    fall, rise = (rng.uniform(*seconds, ends.shape) * CONTROL_RATE for seconds in ((0.03, 0.25), (0.02, 0.1)))
    dips_db = rng.uniform(5, 36, ends.shape) * (1 - np.maximum((ends - step) / fall, (step - ends) / rise))
    return (10 ** (-dips_db.max(axis=0, initial=0) / 20)).astype(np.float32)


def with_gain_change(rng: np.random.Generator, samples: np.ndarray) -> np.ndarray:
    """Turn a whole scene up or down. Were the target alone turned this far, a louder talker would count for nothing."""
    turned = np.linspace(0, 1, 64) > rng.uniform(0.2, 0.85)
    return samples * stretched((10 ** (rng.uniform(-26, 12) / 20 * turned)).astype(np.float32), len(samples))


def with_bang(rng: np.random.Generator, samples: np.ndarray, sample_rate: int) -> np.ndarray:
    """Add a click or a knock that is far louder than all else."""
    length = min(int(rng.uniform(0.003, 0.05) * sample_rate), len(samples))
    bang = rng.standard_normal(length) * np.exp(-np.linspace(0, rng.uniform(0, 5), length))
    start = int(rng.random() ** 2 * (len(samples) - length))
    samples = samples.copy()
    samples[start : start + length] += bang * rms(samples) * 10 ** (rng.uniform(10, 48) / 20)
    return samples
