"""Rooms and microphones, as frequency responses that leave the direct sound, and so its labels, in place."""

from __future__ import annotations

from typing import NamedTuple, Sequence

import numpy as np

from edgepitch.audio import resample
from edgepitch.baselines import RATE
from edgepitch.errors import require
from edgepitch.synthesis.contours import CONTROL_RATE, wander
from edgepitch.training.corpus.cache import CachedAudio

_DIRECT_SECONDS = 0.0025
_ROOMS = 240
_OCTAVES = np.linspace(4, 13, 64)


class Distance(NamedTuple):
    """How far a source is from the microphone."""

    longest_echo_seconds: float
    direct_over_reverberant_db: tuple[float, float]


DRY, NEAR, FAR = Distance(0, (0, 0)), Distance(0.6, (0, 12)), Distance(1.2, (-6, 2))


class Acoustics:
    """Responses for clips of ``length`` samples. Two rooms in three are ``measured`` ones, if there are any."""

    def __init__(
        self, sample_rate: int, length: int, seed: int, measured: Sequence[CachedAudio], distance: Distance
    ) -> None:
        self._fft = require("scipy.fft", "train")
        self._rate, self._length, self._seed, self._measured = sample_rate, length, seed, measured
        self._distance, self._slowness = distance, distance.longest_echo_seconds / NEAR.longest_echo_seconds
        self._echo_time = np.arange(int(distance.longest_echo_seconds * sample_rate)) / sample_rate
        self._size = self._fft.next_fast_len(length + len(self._echo_time), real=True)
        self._hz = np.fft.rfftfreq(self._size, 1 / sample_rate).astype(np.float32).clip(min=1)
        self._octaves = np.log2(self._hz)
        self._tails: dict[int, np.ndarray] = {}

    def filtered(self, samples: np.ndarray, response: np.ndarray) -> np.ndarray:
        """A clip through one of the responses below, or a product of them."""
        heard = self._fft.irfft(self._fft.rfft(samples, self._size) * response, self._size)
        return heard[: self._length].astype(np.float32, copy=False)

    def room(self, rng: np.random.Generator) -> np.ndarray:
        number = int(rng.integers(_ROOMS))
        if number not in self._tails:
            self._tails[number] = self._tail(np.random.default_rng([self._seed, number]))
        direct_over_reverberant_db = rng.uniform(*self._distance.direct_over_reverberant_db)
        return 1 + self._tails[number] * np.float32(10 ** (-direct_over_reverberant_db / 20))

    def colour(self, rng: np.random.Generator, spread_db: float) -> np.ndarray:
        """A smooth random equalisation."""
        curve = wander(rng, len(_OCTAVES), CONTROL_RATE / 6) + rng.normal(0, 0.4) * (_OCTAVES - 9)
        return np.interp(self._octaves, _OCTAVES, 10 ** (spread_db * curve / 20)).astype(np.float32)

    def resonances(self, rng: np.random.Generator) -> np.ndarray:
        """A few narrow peaks, which give a noise the whine of a fan, a pipe or an insect."""
        ranges = ((7.0, 12.6), (0.004, 0.06), (0.0, 30.0))
        octave, width, gain = (rng.uniform(low, high, (3, 1)).astype(np.float32) for low, high in ranges)
        return 1 + (gain / (1 + np.square((self._octaves - octave) / width))).sum(axis=0)

    def thin_microphone(self, rng: np.random.Generator) -> np.ndarray:
        """Colour, with little below a cut-off of 400 to 1100 Hz."""
        return self.colour(rng, 2) * _roll_off(np.float32(rng.uniform(400, 1100)) / self._hz, rng.choice([2, 4, 6, 8]))

    def microphone(self, rng: np.random.Generator, telephone: bool) -> np.ndarray:
        """Colour with band limits."""
        if telephone:
            low, high, order = rng.uniform(250, 400), rng.uniform(3000, 4000), rng.choice([2, 4, 8, 16])
        else:
            low, high, order = 2 ** rng.uniform(4, 7.5), 2 ** rng.uniform(11.3, 13.3), rng.choice([1, 2, 4, 8])
        beyond = np.maximum(np.float32(low) / self._hz, self._hz / np.float32(high))
        return self.colour(rng, 4) * _roll_off(beyond, order)

    def _tail(self, rng: np.random.Generator) -> np.ndarray:
        """The response of all that follows the direct sound, with unit energy."""
        tail = self._measured_tail(rng) if self._measured and rng.random() < 2 / 3 else self._simulated_tail(rng)
        return (tail / (np.sqrt(np.mean(np.abs(tail) ** 2)) + 1e-12)).astype(np.complex64)

    def _measured_tail(self, rng: np.random.Generator) -> np.ndarray:
        """A measured room, damped by a random amount so that its echo ends in time."""
        response = resample(self._measured[int(rng.integers(len(self._measured)))].load().samples, RATE, self._rate)
        tail = response[np.abs(response).argmax() :][: len(self._echo_time)]
        time = self._echo_time[: len(tail)]
        damping = 10 ** (-3 * time / (self._slowness * rng.uniform(0.5, 2)))
        return np.fft.rfft(tail * (time >= _DIRECT_SECONDS) * damping, self._size)

    def _simulated_tail(self, rng: np.random.Generator) -> np.ndarray:
        """A box's early reflections, then a diffuse decay."""
        time, t60 = self._echo_time, self._slowness * rng.uniform(0.15, 0.9)
        diffuse = rng.standard_normal(len(time)) * np.minimum(time / rng.uniform(0.003, 0.04), 1)
        diffuse *= 10 ** (-3 * time / t60)
        early = self._reflections(rng, len(time))
        tail = diffuse / np.linalg.norm(diffuse) + rng.uniform(0, 1.2) * early / np.linalg.norm(early)
        return np.fft.rfft(tail, self._size) * self.colour(rng, 3) / np.sqrt(1 + self._hz / rng.uniform(1000, 8000))

    def _reflections(self, rng: np.random.Generator, length: int) -> np.ndarray:
        simulator = require("pyroomacoustics", "train")
        size = rng.uniform([3, 3, 2.4], [12, 9, 5])
        room = simulator.ShoeBox(size, self._rate, materials=simulator.Material(rng.uniform(0.15, 0.6)), max_order=4)
        room.add_source(size * rng.uniform(0.15, 0.45, 3))
        room.add_microphone(size * rng.uniform(0.5, 0.85, 3))
        room.compute_rir()
        response = room.rir[0][0]
        direct, gap = np.argmax(np.abs(response) > 0.4 * np.abs(response).max()), int(_DIRECT_SECONDS * self._rate)
        reflections = np.zeros(length)
        after = response[direct + gap : direct + length]
        reflections[gap : gap + len(after)] = after
        return reflections


def _roll_off(beyond: np.ndarray, order: int) -> np.ndarray:
    """A Butterworth filter's gain, at frequencies that are this many times beyond its cut-off."""
    return 1 / np.sqrt(1 + np.minimum(beyond, np.float32(8)) ** np.float32(2 * order))
