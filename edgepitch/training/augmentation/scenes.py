"""Training scenes: a labelled target, among other sounds, in a room, through a microphone."""

from __future__ import annotations

import numpy as np

from edgepitch.synthesis import LabelledAudio
from edgepitch.synthesis.contours import CONTROL_RATE, smoothed
from edgepitch.synthesis.phrases import harmony_to
from edgepitch.training.augmentation.acoustics import DRY, FAR, NEAR, Acoustics
from edgepitch.training.augmentation.backgrounds import Backgrounds, played_at
from edgepitch.training.augmentation.edits import Target, cut_short, edited, rms, with_bang, with_gain_change
from edgepitch.training.augmentation.sources import SoundPool
from edgepitch.training.augmentation.telephone import coded
from edgepitch.training.recipe import INTERFERENCE, Augment, Source

#: A band limit could remove a target outside this range altogether, which would falsify its labels.
_SAFELY_FILTERED_HZ = (65, 1500)
_THINNED_HZ, _HARMONISED_HZ, _NEAR_HUM_HZ = (70, 500), (90, 900), (40, 250)
_HARMONY_DB, _LOW_NOTES_OVER_HUM_DB = (3.5, 14), (20, 45)


class Scenes:
    """Draws scenes of ``seconds`` at ``sample_rate``, labelled at ``CONTROL_RATE``."""

    def __init__(self, pool: SoundPool, augment: Augment, sample_rate: int, seconds: float, seed: int) -> None:
        self._pool, self._augment, self._rate = pool, augment, sample_rate
        self._time = np.arange(round(seconds * CONTROL_RATE)) / CONTROL_RATE
        self._length = round(len(self._time) * sample_rate / CONTROL_RATE)
        self._acoustics = Acoustics(sample_rate, self._length, seed, pool.rooms, NEAR if augment.room else DRY)
        self._distant = Acoustics(sample_rate, self._length, seed, pool.rooms, FAR)
        self._backgrounds = Backgrounds(pool, self._acoustics, augment.room, sample_rate, self._length)

    def draw(self, rng: np.random.Generator) -> LabelledAudio:
        augment = self._augment
        if rng.random() < augment.unpitched:
            samples, hz = self._unpitched(rng), np.zeros(len(self._time))
        elif rng.random() < augment.lone_backing:
            samples, hz = self._backgrounds.draw(rng, "backing"), np.zeros(len(self._time))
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
        if rng.random() < self._augment.harmony and _lies_in(hz, _HARMONISED_HZ):
            samples = _with(rng, samples, self._harmony(rng, samples, hz), rms(samples), _HARMONY_DB)
        if rng.random() < self._augment.hum_under_low_notes and _lies_in(hz, _NEAR_HUM_HZ):
            level = rms(samples)
            samples, hz = cut_short(rng, (samples, hz))
            samples = _with(rng, samples, self._backgrounds.draw(rng, "hum"), level, _LOW_NOTES_OVER_HUM_DB)
        elif rng.random() >= entry.clean:
            samples = self._recorded(rng, self._mixed(rng, samples, hz, speed), hz)
        return samples, hz

    def _harmony(self, rng: np.random.Generator, lead: np.ndarray, hz: np.ndarray) -> np.ndarray:
        power = np.square(np.resize(lead, (len(hz), self._length // len(hz)))).mean(axis=1)
        return harmony_to(rng, hz, np.sqrt(smoothed(power, 0.1)), self._rate)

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
        if rng.random() < self._augment.distant:
            target = self._distant.filtered(target, self._distant.room(rng))
        elif rng.random() < self._augment.room:
            target = self._acoustics.filtered(target, self._acoustics.room(rng))
        voiced = hz[np.arange(0, self._length, 4) * len(hz) // self._length] > 0
        level = rms(target[::4][voiced] if voiced.any() else target)
        mix = target
        for kind in INTERFERENCE:
            interference = getattr(self._augment, kind)
            # With no voice in the scene, anything that has a pitch would rightly be taken for the target.
            if rng.random() < interference.chance and (voiced.any() or kind in ("hiss", "noise")):
                if interference.remix and kind in self._pool.backgrounds and rng.random() < interference.remix:
                    other = self._backgrounds.remixed(rng, kind)
                else:
                    other = self._backgrounds.draw(rng, kind, speed)
                mix = _with(rng, mix, other, level, interference.snr_db)
        return mix

    def _recorded(self, rng: np.random.Generator, mix: np.ndarray, hz: np.ndarray) -> np.ndarray:
        """The mix through a microphone or a telephone, and sometimes clipped."""
        if rng.random() < self._augment.thin and _lies_in(hz, _THINNED_HZ):
            heard = self._acoustics.filtered(mix, self._acoustics.thin_microphone(rng))
            return heard if rms(heard) > 0.02 * rms(mix) else mix
        if rng.random() >= self._augment.microphone:
            return mix
        by_telephone = rng.random() < 0.4
        heard = self._acoustics.filtered(mix, self._acoustics.microphone(rng, by_telephone))
        if rms(heard) > 0.1 * rms(mix) and _lies_in(hz, _SAFELY_FILTERED_HZ):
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


def _lies_in(hz: np.ndarray, bounds: tuple[float, float]) -> bool:
    """Whether a target's usual pitch is within these bounds."""
    voiced = hz[hz > 0]
    return bool(len(voiced) and bounds[0] < np.median(voiced) < bounds[1])


def _with(
    rng: np.random.Generator, mix: np.ndarray, other: np.ndarray, level: float, below_db: tuple[float, float]
) -> np.ndarray:
    return mix + other * np.float32(level / rms(other) * 10 ** (-rng.uniform(*below_db) / 20))
