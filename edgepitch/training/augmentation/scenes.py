"""Training scenes: a labelled target, among other sounds, in a room, through a microphone."""

from __future__ import annotations

import numpy as np

from edgepitch.synthesis import LabelledAudio
from edgepitch.synthesis.contours import CONTROL_RATE
from edgepitch.training.augmentation.acoustics import Acoustics
from edgepitch.training.augmentation.backgrounds import Backgrounds, played_at
from edgepitch.training.augmentation.edits import Target, edited, rms, with_bang, with_gain_change
from edgepitch.training.augmentation.sources import SoundPool
from edgepitch.training.augmentation.telephone import coded
from edgepitch.training.recipe import INTERFERENCE, Augment, Source

#: A band limit could remove a target outside this range altogether, which would falsify its labels.
_SAFELY_FILTERED_HZ = (65, 1500)


class Scenes:
    """Draws scenes of ``seconds`` at ``sample_rate``, labelled at ``CONTROL_RATE``."""

    def __init__(self, pool: SoundPool, augment: Augment, sample_rate: int, seconds: float, seed: int) -> None:
        self._pool, self._augment, self._rate = pool, augment, sample_rate
        self._time = np.arange(round(seconds * CONTROL_RATE)) / CONTROL_RATE
        self._length = round(len(self._time) * sample_rate / CONTROL_RATE)
        self._acoustics = Acoustics(sample_rate, self._length, seed, pool.rooms, reverberant=augment.room > 0)
        self._backgrounds = Backgrounds(pool, self._acoustics, augment.room, sample_rate, self._length)

    def draw(self, rng: np.random.Generator) -> LabelledAudio:
        augment = self._augment
        if rng.random() < augment.unpitched:
            samples, hz = self._unpitched(rng), np.zeros(len(self._time))
        else:
            samples, hz = self._pitched(rng)
        if rng.random() < 0.1 * augment.edits:
            samples = with_gain_change(rng, samples)
        if rng.random() < augment.bang:
            samples = with_bang(rng, samples, self._rate)
        if augment.gain_db:
            samples = samples * (10 ** (rng.uniform(*augment.gain_db) / 20) / max(np.abs(samples).max(), 1e-9))
        return LabelledAudio(samples.astype(np.float32), self._rate, self._time, hz)

    def _pitched(self, rng: np.random.Generator) -> Target:
        source, entry = self._source(rng)
        speed = 2 ** (rng.uniform(-1, 1) * self._augment.pitch_shift / 12) if entry.kind != "synthetic-hum" else 1
        samples, hz = self._target(rng, source, speed)
        if rng.random() < self._augment.edits:
            samples, hz = edited(rng, (samples, hz), lambda: self._target(rng, self._source(rng)[0], 1))
        if rng.random() >= entry.clean:
            samples = self._recorded(rng, self._mixed(rng, samples, hz, speed), hz)
        return samples, hz

    def _source(self, rng: np.random.Generator) -> tuple[int, Source]:
        shares = np.array([entry.share for entry in self._pool.entries])
        chosen = rng.choice(len(shares), p=shares / shares.sum())
        return chosen, self._pool.entries[chosen]

    def _target(self, rng: np.random.Generator, source: int, speed: float) -> Target:
        audio = self._pool.sources[source](rng, self._length / self._rate * speed)
        hz = audio.hz_at(self._time * speed) * speed
        hz[self._time * speed > audio.duration] = 0
        return played_at(speed, audio.samples, self._rate, self._length), hz

    def _mixed(self, rng: np.random.Generator, target: np.ndarray, hz: np.ndarray, speed: float) -> np.ndarray:
        """The target in a room, with each kind of interference at a level relative to its voiced stretches."""
        if rng.random() < self._augment.room:
            target = self._acoustics.filtered(target, self._acoustics.room(rng))
        voiced = hz[np.arange(0, self._length, 4) * len(hz) // self._length] > 0
        level = rms(target[::4][voiced] if voiced.any() else target)
        mix = target
        for kind in INTERFERENCE:
            interference = getattr(self._augment, kind)
            # With no voice in the scene, anything that has a pitch would rightly be taken for the target.
            if rng.random() < interference.chance and (voiced.any() or kind in ("hiss", "noise")):
                other = self._backgrounds.draw(rng, kind, speed)
                mix = mix + other * np.float32(level / rms(other) * 10 ** (-rng.uniform(*interference.snr_db) / 20))
        return mix

    def _recorded(self, rng: np.random.Generator, mix: np.ndarray, hz: np.ndarray) -> np.ndarray:
        """The mix through a microphone or a telephone, and sometimes clipped."""
        if rng.random() >= self._augment.microphone:
            return mix
        by_telephone = rng.random() < 0.4
        heard = self._acoustics.filtered(mix, self._acoustics.microphone(rng, by_telephone))
        lowest, highest = _SAFELY_FILTERED_HZ
        if rms(heard) > 0.1 * rms(mix) and lowest < np.median(hz[hz > 0].tolist() or 0) < highest:
            mix = coded(rng, heard, self._rate) if by_telephone and rng.random() < self._augment.codec else heard
        if rng.random() < 0.1:
            limit = rng.uniform(0.2, 0.8) * np.abs(mix).max()
            mix = mix.clip(-limit, limit)
        return mix

    def _unpitched(self, rng: np.random.Generator) -> np.ndarray:
        sound = self._backgrounds.draw(rng, rng.choice(["hiss", "noise"])).copy()
        start, end = np.sort(rng.integers(-self._length, 2 * self._length, 2).clip(0, self._length))
        if rng.random() < 0.4:
            sound[start:end] = 0
        return sound
