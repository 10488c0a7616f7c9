"""Mixing noise into a recording, so that every tracker and every run hears the same mixture."""

from __future__ import annotations

import os
import zlib
from pathlib import Path
from typing import Sequence

import numpy as np

from edgepitch.audio import audio_files, read_audio, resample
from edgepitch.errors import EdgepitchError
from edgepitch.evaluation.datasets import Recording
from edgepitch.files import PathLike
from edgepitch.synthesis import LabelledAudio

WHITE, ACCOMPANIMENT = "white", "accompaniment"


class Noise:
    """Interference from one source, or from several at equal power.

    A source is white noise, each recording's own accompaniment, or excerpts from an audio file or a folder of them.
    Among several, the accompaniment is left out for a recording that has none.
    """

    def __init__(self, sources: PathLike | Sequence[PathLike], recordings: Sequence[Recording], seed: int) -> None:
        self._seed = seed
        self._sources = [sources] if isinstance(sources, (str, os.PathLike)) else list(dict.fromkeys(sources))
        self._files = {source: sound_files(source) for source in self._sources if source not in (WHITE, ACCOMPANIMENT)}
        for source, files in self._files.items():
            if not files:
                raise EdgepitchError(
                    f"There is no audio at {source}. Give as noise {WHITE!r}, {ACCOMPANIMENT!r}, an audio file, or a "
                    "folder of them."
                )
        solo = next((recording for recording in recordings if not recording.has_accompaniment), None)
        if solo and self._sources == [ACCOMPANIMENT]:
            raise EdgepitchError(
                f"{solo.dataset} has no accompaniment for {solo.name}. MIR-1K and iKala have one, and so do stems that "
                "lie beside the others of their piece. Leave it out, or add another noise."
            )

    def draw(self, recording: Recording, clean: LabelledAudio) -> np.ndarray:
        """Noise as long as the recording, and of the same power."""
        noise = np.zeros(len(clean.samples))
        for index, source in enumerate(self._sources):
            if source != ACCOMPANIMENT or recording.has_accompaniment:
                noise += self._of_unit_power(source, recording, clean, generator_for(recording, self._seed, index))
        return (noise * (clean.samples.std() / (noise.std() or 1))).astype(np.float32)

    def _of_unit_power(
        self, source: PathLike, recording: Recording, clean: LabelledAudio, rng: np.random.Generator
    ) -> np.ndarray:
        length, origin = len(clean.samples), recording.audio
        if source == WHITE:
            noise = rng.standard_normal(length)
        elif source == ACCOMPANIMENT:
            noise = recording.accompaniment(length, clean.sample_rate)
        else:
            origin = self._files[source][rng.integers(len(self._files[source]))]
            noise = _excerpt(resample(*read_audio(origin), clean.sample_rate), length, rng)
        if not noise.std():
            raise EdgepitchError(f"The noise from {origin} is silent, so no SNR can be set. Leave that file out.")
        return (noise - noise.mean()) / noise.std()


def generator_for(recording: Recording, seed: int, stream: int) -> np.random.Generator:
    """Random choices that depend on a recording's name, and not on which others are scored with it."""
    return np.random.default_rng([seed, zlib.crc32(ascii(recording.name).encode()), *([stream] if stream else [])])


def sound_files(source: PathLike) -> list[Path]:
    """The audio files in a folder, or the one file that is named. There are none if it does not exist."""
    path = Path(source)
    return audio_files(path) if path.is_dir() else [path] if path.is_file() else []


def mix(clean: np.ndarray, noise: np.ndarray, snr: float) -> np.ndarray:
    """Add noise of the signal's power at ``snr`` dB below it, turning the sum down if it passes full scale."""
    mixture = clean + np.float32(10 ** (-snr / 20)) * noise
    return mixture / max(1, np.abs(mixture).max())


def _excerpt(noise: np.ndarray, length: int, rng: np.random.Generator) -> np.ndarray:
    """Start on some sound, since noise clips are often padded with silence, and loop as needed."""
    sounding = np.flatnonzero(noise)
    return np.resize(np.roll(noise, -rng.choice(sounding) if len(sounding) else 0), length)
