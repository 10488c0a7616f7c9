"""The sounds behind a target: hiss, noise, a talker, babble, music and hum."""

from __future__ import annotations

import functools

import numpy as np
import soxr

from edgepitch.baselines import RATE
from edgepitch.synthesis import phrases
from edgepitch.synthesis.contours import CONTROL_RATE, wander
from edgepitch.synthesis.hum import hum_like
from edgepitch.synthesis.tones import coloured_noise, stretched
from edgepitch.training.augmentation.accompaniment import accompaniment
from edgepitch.training.augmentation.acoustics import Acoustics
from edgepitch.training.augmentation.edits import rms
from edgepitch.training.augmentation.sources import Draw, SoundPool

_COLOURS_PER_UNIT = 40
_REMIX_OCTAVES = (-0.6, 0.9)


def played_at(speed: float, samples: np.ndarray, sample_rate: int, length: int) -> np.ndarray:
    """``length`` samples at ``sample_rate`` of audio at ``RATE``, played ``speed`` times as fast."""
    # Target and background share one quality, or a network would tell them apart by their bandwidth.
    if RATE * speed != sample_rate:
        samples = soxr.resample(samples.astype(np.float32, copy=False), RATE * speed, sample_rate, "MQ")
    return np.pad(samples[:length], (0, max(0, length - len(samples))))


@functools.lru_cache(maxsize=128)
def _long_noise(colour: int, length: int) -> np.ndarray:
    return coloured_noise(np.random.default_rng(colour % 1000), length, colour / _COLOURS_PER_UNIT)


class Backgrounds:
    """Draws ``length`` samples of each kind of interference: recorded where the pool has some, else synthesised."""

    def __init__(self, pool: SoundPool, acoustics: Acoustics, room: float, sample_rate: int, length: int) -> None:
        self._pool, self._acoustics, self._room = pool, acoustics, room
        self._rate, self._length, self._seconds = sample_rate, length, length / sample_rate

    def draw(self, rng: np.random.Generator, kind: str, target_speed: float = 1) -> np.ndarray:
        """A backing band plays at ``target_speed``, so that it is in tune with the target."""
        recorded, band = self._pool.backgrounds.get(kind), self._pool.band
        speed = 2 ** (rng.uniform(-1, 1) * (0.5 if kind == "music" else 0.25))
        if kind == "hiss":
            return self._coloured(rng, rng.uniform(0, 1))
        if kind == "hum" and not recorded:
            return self._hum(rng)
        if kind == "babble":
            voices = [self._talker(rng, recorded, speed) for _ in range(rng.integers(3, 9))]
            sound = np.sum([voice * np.float32(rng.lognormal(0, 0.3) / rms(voice)) for voice in voices], axis=0)
        elif kind == "backing" and band:
            sound = accompaniment(rng, band, round(self._seconds * speed * RATE), tune=False)
        elif kind == "music" and band and (not recorded or rng.random() < 0.7):
            speed = target_speed
            sound = accompaniment(rng, band, round(self._seconds * speed * RATE))
            if recorded and rng.random() < 0.3:
                more = np.resize(recorded(rng, self._seconds * speed).samples, len(sound))
                sound += more * np.float32(rng.uniform(0.3, 1) * rms(sound) / rms(more))
        elif recorded and (kind != "noise" or rng.random() < 0.6):
            speed = 1 if kind == "hum" else speed  # its frequency is what marks it
            sound = np.resize(recorded(rng, self._seconds * speed).samples, round(self._seconds * speed * RATE))
        elif kind == "noise":
            swell = np.exp(rng.choice([0, 0, 0.5]) * wander(rng, round(self._seconds * CONTROL_RATE), 4))
            return self._coloured(rng, rng.uniform(-0.2, 1.6)) * stretched(swell.astype(np.float32), self._length)
        else:
            parts = [phrases.speech_like] if kind == "talker" else [phrases.instrument_like] * 3
            sound = np.sum([part(rng, self._seconds * speed, RATE).samples for part in parts], axis=0)
        sound = played_at(speed, sound, self._rate, self._length)
        if rng.random() < 0.6:
            return sound
        room = self._acoustics.room(rng) if rng.random() < self._room + 0.3 * (kind == "music") else 1
        return self._acoustics.filtered(sound, self._acoustics.colour(rng, 3) * room)

    def remixed(self, rng: np.random.Generator, kind: str) -> np.ndarray:
        """One or two recordings of a kind, changed so far that a network cannot learn them by heart."""
        recorded, layers = self._pool.backgrounds[kind], []
        for _ in range(rng.choice([1, 1, 2])):
            speed = 2 ** rng.uniform(*_REMIX_OCTAVES)
            seconds = self._seconds * speed
            excerpt = np.resize(recorded(rng, seconds).samples, round(seconds * RATE))
            layer = played_at(speed, excerpt, self._rate, self._length)[:: -1 if rng.random() < 0.2 else 1]
            layers.append(layer * np.float32(rng.lognormal(0, 0.6) / rms(layer)))
        response = self._acoustics.colour(rng, 5) * (self._acoustics.room(rng) if rng.random() < 0.4 else 1)
        if kind == "noise" and rng.random() < 0.4:
            response = response * self._acoustics.resonances(rng)
        return self._acoustics.filtered(np.sum(layers, axis=0), response)

    def _talker(self, rng: np.random.Generator, recorded: Draw | None, speed: float) -> np.ndarray:
        seconds = self._seconds * speed
        speech = recorded(rng, seconds) if recorded else phrases.speech_like(rng, seconds, RATE)
        return np.roll(np.resize(speech.samples, round(seconds * RATE)), rng.integers(RATE))

    def _coloured(self, rng: np.random.Generator, exponent: float) -> np.ndarray:
        """An excerpt of a stored noise, which costs far less than a new one."""
        start = rng.integers(3 * self._length)
        return _long_noise(round(exponent * _COLOURS_PER_UNIT), 4 * self._length)[start : start + self._length]

    def _hum(self, rng: np.random.Generator) -> np.ndarray:
        hz = 2 ** rng.uniform(5.5, 8) if rng.random() < 0.03 else None
        hum = hum_like(rng, self._seconds, self._rate, hz).samples[: self._length]
        # Before anything louder has sounded, only the noise around it tells hum from a held note.
        return hum + self._coloured(rng, rng.uniform(0, 1.5)) * np.float32(rms(hum) * 10 ** (-rng.uniform(8, 50) / 20))
