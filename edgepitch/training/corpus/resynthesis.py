"""Real voices with exact labels: analysed by WORLD, then made to speak or sing on a contour that we choose."""

from __future__ import annotations

import numpy as np

from edgepitch.errors import require
from edgepitch.synthesis import LabelledAudio, contours
from edgepitch.synthesis.contours import CONTROL_RATE
from edgepitch.units import hz_to_midi, midi_to_hz

_SONG_SECONDS = 6
#: The MIDI notes above which a voice is not raised.
_HIGH_REGISTER = (66, 76)
_LOWEST_HZ = 50


class Voice:
    """The spectral envelope and breathiness of a recording that has some voiced labels."""

    def __init__(self, audio: LabelledAudio) -> None:
        self._world = require("pyworld", "train")
        self._rate, self._time = audio.sample_rate, audio.time
        known = ~np.isnan(audio.hz)
        self._voiced = np.interp(audio.time, audio.time[known], audio.hz[known] > 0) > 0.5
        self._notes = np.interp(audio.time, audio.time[audio.hz > 0], hz_to_midi(audio.hz[audio.hz > 0]))
        analysed = (audio.samples.astype(float), midi_to_hz(self._notes) * self._voiced, audio.time, self._rate)
        self._log_envelope = np.log(self._world.cheaptrick(*analysed)).astype(np.float32)
        self._aperiodicity = self._world.d4c(*analysed, threshold=0).astype(np.float32)

    def spoken(self, rng: np.random.Generator) -> LabelledAudio:
        """The same words, at another pace, in another register and with more or less melody."""
        position = np.arange(0, len(self._time) - 1, rng.uniform(0.85, 1.15) / (CONTROL_RATE * self._time[1]))
        notes = _read(self._notes, position)
        usual = np.median(self._notes[self._voiced])
        notes = usual + rng.uniform(-3, 4) + rng.uniform(0.9, 1.5) * (notes - usual)
        return self._render(position, notes, _read(self._log_envelope, position), breathiness=rng.uniform(0.7, 1.5))

    def sung(self, rng: np.random.Generator) -> LabelledAudio:
        """Some of the words with their vowels drawn out, on a melody in C major."""
        level = np.log(np.exp(self._log_envelope).sum(axis=1))
        loud = np.percentile(level[self._voiced], 80)
        vowel = self._voiced * np.exp(0.4 * np.minimum(level - loud, 0))
        dwell = 1 + vowel * rng.uniform(1.5, 6) * np.exp(0.6 * contours.wander(rng, len(level), 8))
        clock = dwell.cumsum() * self._time[1]
        start = rng.uniform(0, max(0, clock[-1] - _SONG_SECONDS))
        times = np.arange(start, min(start + _SONG_SECONDS, clock[-1]), 1 / CONTROL_RATE)
        position = np.interp(times, clock, np.arange(len(clock)))

        voiced = self._voiced[np.rint(position).astype(int)]
        usual = np.median(self._notes[self._voiced])
        register = min(usual + rng.uniform(0, 15), max(usual, rng.uniform(*_HIGH_REGISTER)))
        notes = contours.sung(rng, contours.melody(rng, len(position), register, rng.uniform(0.25, 0.7)))
        # Singers scoop into a syllable and fall off it, and consonants bend the pitch as they do in speech.
        edges = 1 - contours.smoothed(voiced.astype(float), rng.uniform(0.08, 0.3))
        notes += edges * rng.uniform(0, 1.5) * (3 * contours.wander(rng, len(notes), 5) - 2.5)
        spoken = _read(self._notes, position)
        notes += rng.uniform(0, 0.7) * (spoken - contours.smoothed(spoken, 0.4)).clip(-2, 2)
        evening = rng.uniform(0.1, 0.6) * _read(self._voiced * (loud - level).clip(-3, 5), position)
        log_envelope = _read(self._log_envelope, position) + evening[:, None]
        return self._render(position, notes, log_envelope, breathiness=rng.uniform(0.35, 1.2))

    def _render(
        self, position: np.ndarray, notes: np.ndarray, log_envelope: np.ndarray, breathiness: float
    ) -> LabelledAudio:
        hz = np.maximum(midi_to_hz(notes), _LOWEST_HZ) * self._voiced[np.rint(position).astype(int)]
        aperiodicity = _read(self._aperiodicity, position) ** (1 / breathiness)
        samples = self._world.synthesize(hz, np.exp(log_envelope), aperiodicity, self._rate, 1000 / CONTROL_RATE)
        return LabelledAudio(samples.astype(np.float32), self._rate, np.arange(len(hz)) / CONTROL_RATE, hz)


def _read(frames: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Frames at fractional positions."""
    before = np.minimum(position.astype(int), len(frames) - 2)
    blend = (position - before).reshape(-1, *[1] * (frames.ndim - 1))
    return frames[before] * (1 - blend) + frames[before + 1] * blend
