"""MF-PAM's noise and reverberation: recorded noises and impulse responses, applied as they are."""

from __future__ import annotations

import dataclasses

import numpy as np

from edgepitch.audio import resample
from edgepitch.baselines import RATE
from edgepitch.errors import EdgepitchError, require
from edgepitch.synthesis import LabelledAudio
from edgepitch.training.augmentation.scenes import Scenes
from edgepitch.training.augmentation.sources import Excerpts
from edgepitch.training.corpus.cache import CachedAudio, plain_audio, unlabelled_recordings
from edgepitch.training.recipe import Corruption

#: Whether there is noise, and whether there is a room, in the order of ``Corruption.shares``.
CONDITIONS = ((False, False), (True, False), (False, True), (True, True))


class Corrupted:
    """Scenes that keep the labels of their clean audio."""

    def __init__(self, scenes: Scenes, options: Corruption, sample_rate: int) -> None:
        self._scenes, self._snrs_db, self._rate = scenes, options.snrs_db, sample_rate
        self._chances = np.divide(options.shares, sum(options.shares))
        self._noise = Excerpts(_audible(options.noise))
        self._rooms = [_from_peak(self._resampled(room.load())) for room in _audible(options.rooms)]

    def draw(self, rng: np.random.Generator) -> LabelledAudio:
        scene = self._scenes.draw(rng)
        samples = scene.samples
        noisy, reverberant = CONDITIONS[rng.choice(len(CONDITIONS), p=self._chances)]
        if reverberant:
            room = self._rooms[rng.integers(len(self._rooms))]
            samples = require("scipy.signal", "train").fftconvolve(samples, room)[: len(samples)]
        if noisy:
            noise = np.resize(self._resampled(self._noise(rng, scene.duration)), len(samples))
            gain = np.linalg.norm(samples) / (np.linalg.norm(noise) + 1e-9) * 10 ** (-rng.choice(self._snrs_db) / 20)
            samples = samples + gain * noise
        return dataclasses.replace(scene, samples=samples.astype(np.float32))

    def _resampled(self, audio: LabelledAudio) -> np.ndarray:
        return resample(audio.samples, RATE, self._rate)


def _audible(folders: list[str]) -> list[CachedAudio]:
    recordings = [recording for folder in folders for recording in unlabelled_recordings(folder)]
    heard = [audio for recording in recordings for audio in plain_audio(recording) if audio.load().samples.any()]
    if not heard:
        raise EdgepitchError(f"The audio in {', '.join(folders)} is silent. Name other folders in [corruption].")
    return heard


def _from_peak(response: np.ndarray) -> np.ndarray:
    """Starting at the direct sound keeps the labels in step with the audio."""
    peak = np.abs(response).argmax()
    return response[peak:] / response[peak]
