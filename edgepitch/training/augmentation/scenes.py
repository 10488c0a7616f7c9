"""Training scenes: a labelled target, among other sounds, in a room, through a microphone."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Sequence

import numpy as np
import soxr

from edgepitch.baselines import RATE
from edgepitch.errors import require
from edgepitch.synthesis import LabelledAudio, phrases
from edgepitch.synthesis.contours import CONTROL_RATE, smoothed, wander
from edgepitch.synthesis.tones import coloured_noise, stretched
from edgepitch.training.augmentation.accompaniment import accompaniment
from edgepitch.training.augmentation.acoustics import LONGEST_ECHO_SECONDS, Acoustics
from edgepitch.training.recipe import Augment, Source
from edgepitch.training.augmentation.sources import Draw, Instruments

INTERFERENCE = ("hiss", "noise", "talker", "music")


@dataclass(frozen=True)
class SoundPool:
    """All that may sound in the scenes of one part of the split."""

    sources: Sequence[Draw]
    #: The recipe's entry for each source.
    entries: Sequence[Source]
    #: Recordings for each kind of interference that has some. The other kinds are synthesised.
    backgrounds: dict[str, Draw] = field(default_factory=dict)
    band: Instruments | None = None


class Scenes:
    def __init__(self, pool: SoundPool, augment: Augment, sample_rate: int, seconds: float, seed: int) -> None:
        self._pool, self._augment, self._rate = pool, augment, sample_rate
        self._time = np.arange(round(seconds * CONTROL_RATE)) / CONTROL_RATE
        self._length = round(len(self._time) * sample_rate / CONTROL_RATE)
        echo = int(LONGEST_ECHO_SECONDS * sample_rate) if augment.room else 0
        self._size = require("scipy.fft", "train").next_fast_len(self._length + echo, real=True)
        self._acoustics = Acoustics(sample_rate, self._size, seed)

    def draw(self, rng: np.random.Generator) -> LabelledAudio:
        augment = self._augment
        speed = 2 ** (rng.uniform(-1, 1) * augment.pitch_shift / 12)
        if rng.random() < augment.unpitched:
            samples, hz = self._unpitched(rng), np.zeros(len(self._time))
        else:
            samples, hz, entry = self._target(rng, speed)
            if rng.random() < augment.edits:
                samples, hz = self._edited(rng, samples, hz)
            if rng.random() >= entry.clean:
                samples = self._placed(rng, samples, hz, speed)
        if augment.gain_db:
            samples = samples * (10 ** (rng.uniform(*augment.gain_db) / 20) / max(np.abs(samples).max(), 1e-9))
        return LabelledAudio(samples.astype(np.float32), self._rate, self._time, hz)

    def _target(self, rng: np.random.Generator, speed: float) -> tuple[np.ndarray, np.ndarray, Source]:
        shares = np.array([entry.share for entry in self._pool.entries])
        chosen = rng.choice(len(shares), p=shares / shares.sum())
        audio = self._pool.sources[chosen](rng, self._length / self._rate * speed)
        hz = audio.hz_at(self._time * speed) * speed
        hz[self._time * speed > audio.duration] = 0
        return self._resampled(audio.samples, speed), hz, self._pool.entries[chosen]

    def _resampled(self, samples: np.ndarray, speed: float) -> np.ndarray:
        # Target and background share one quality, or a network would tell them apart by their bandwidth.
        if RATE * speed != self._rate:
            samples = soxr.resample(samples.astype(np.float32, copy=False), RATE * speed, self._rate, "MQ")
        return np.pad(samples[: self._length], (0, max(0, self._length - len(samples))))

    def _edited(self, rng: np.random.Generator, samples: np.ndarray, hz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Any of: another source taking over, a change of level, a late start, a pause and an early end."""
        time = self._time
        handover, change, pause, end = rng.uniform(0.2, 0.85, 4) * time[-1]
        if rng.random() < 0.08:
            other, other_hz, _ = self._target(rng, 1)
            other = other * np.float32(rng.lognormal(0, 0.5) * _level(samples) / _level(other))
            samples = samples + (other - samples) * self._faded(time >= handover, 0.02)
            hz = np.where(time >= handover, other_hz, hz)
        if rng.random() < 0.14:
            samples = samples * np.float32(10 ** (rng.uniform(-26, 12) / 20)) ** self._faded(time >= change, 0.3)
        silent = np.zeros(len(time), bool)
        for chance, start, stop in (
            (0.45, 0, rng.uniform(0.02, 0.2) * time[-1]),
            (0.35, pause, pause + rng.uniform(0.03, 0.2) * time[-1]),
            (0.2, max(end, 0.6 * time[-1]), np.inf),
        ):
            silent |= (rng.random() < chance) & (time >= start) & (time < stop)
        return samples * self._faded(~silent, 0.02), np.where(silent, 0, hz)

    def _faded(self, on: np.ndarray, seconds: float) -> np.ndarray:
        return stretched(smoothed(on.astype(float), seconds).astype(np.float32), self._length)

    def _placed(self, rng: np.random.Generator, target: np.ndarray, hz: np.ndarray, speed: float) -> np.ndarray:
        augment, acoustics = self._augment, self._acoustics
        if rng.random() < augment.room:
            target = self._filtered(target, acoustics.room(rng))
        voiced = hz[np.arange(0, self._length, 4) * len(hz) // self._length] > 0
        level = _level(target[::4][voiced] if voiced.any() else target)
        mix = target
        for kind in INTERFERENCE:
            interference = getattr(augment, kind)
            # With no voice in the scene, a talker or a tune would rightly be taken for the target.
            if rng.random() < interference.chance and (voiced.any() or kind in ("hiss", "noise")):
                other = self._background(rng, kind, speed)
                mix = mix + other * np.float32(level / _level(other) * 10 ** (-rng.uniform(*interference.snr_db) / 20))
        if rng.random() < augment.microphone:
            heard = self._filtered(mix, acoustics.microphone(rng))
            # A band limit that would remove the target, such as a low sine, would also falsify its labels.
            mix = heard if _level(heard) > 0.1 * _level(mix) and np.median(hz[hz > 0].tolist() or 0) > 65 else mix
            if rng.random() < 0.1:
                limit = rng.uniform(0.2, 0.8) * np.abs(mix).max()
                mix = mix.clip(-limit, limit)
        return mix

    def _background(self, rng: np.random.Generator, kind: str, target_speed: float) -> np.ndarray:
        recorded, band = self._pool.backgrounds.get(kind), self._pool.band
        speed = 2 ** (rng.uniform(-1, 1) * (0.5 if kind == "music" else 0.25))
        seconds = self._length / self._rate
        if kind == "hiss":
            return coloured_noise(rng, self._length, rng.uniform(0, 1))
        if kind == "music" and band and (not recorded or rng.random() < 0.65):
            speed = target_speed  # in tune with it
            sound = accompaniment(rng, band, round(seconds * speed * RATE))
            if recorded and rng.random() < 0.3:
                more = np.resize(recorded(rng, seconds * speed).samples, len(sound))
                sound += more * np.float32(rng.uniform(0.3, 1) * _level(sound) / _level(more))
        elif recorded and (kind != "noise" or rng.random() < 0.6):
            sound = np.resize(recorded(rng, seconds * speed).samples, round(seconds * speed * RATE))
        elif kind == "noise":
            swell = np.exp(rng.choice([0, 0, 0.5]) * wander(rng, len(self._time), 4)).astype(np.float32)
            return coloured_noise(rng, self._length, rng.uniform(-0.2, 1.6)) * stretched(swell, self._length)
        else:
            voices = [phrases.speech_like] if kind == "talker" else [phrases.instrument_like] * 3
            sound = np.sum([voice(rng, seconds * speed, RATE).samples for voice in voices], axis=0)
        sound = self._resampled(sound, speed)
        if rng.random() < 0.5:
            return sound
        room = self._acoustics.room(rng) if rng.random() < self._augment.room + 0.3 * (kind == "music") else 1
        return self._filtered(sound, self._acoustics.colour(rng, 3) * room)

    def _unpitched(self, rng: np.random.Generator) -> np.ndarray:
        sound = self._background(rng, rng.choice(["hiss", "noise"]), 1)
        start, end = np.sort(rng.integers(-self._length, 2 * self._length, 2).clip(0, self._length))
        if rng.random() < 0.4:
            sound[start:end] = 0
        return sound

    def _filtered(self, samples: np.ndarray, response: np.ndarray) -> np.ndarray:
        spectrum = np.fft.rfft(samples, self._size, norm="forward") * response
        return np.fft.irfft(spectrum * self._size, self._size)[: self._length].astype(np.float32, copy=False)


def _level(samples: np.ndarray) -> float:
    return float(np.sqrt(np.square(samples).mean())) + 1e-9
