"""Mixing noise into a recording, so that every tracker and every run hears the same mixture."""

from __future__ import annotations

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
    """White noise, each recording's own accompaniment, or excerpts from an audio file or a folder of them."""

    def __init__(self, source: PathLike, recordings: Sequence[Recording], seed: int) -> None:
        self._source, self._seed = source, seed
        self._files: list[Path] = []
        if source == ACCOMPANIMENT:
            if solo := next((recording for recording in recordings if not recording.accompanied), None):
                raise EdgepitchError(
                    f"{solo.dataset} has no accompaniment; only MIR-1K and iKala do. Leave it out, or use other noise."
                )
        elif source != WHITE:
            path = Path(source)
            self._files = audio_files(path) if path.is_dir() else [path] if path.is_file() else []
            if not self._files:
                raise EdgepitchError(
                    f"There is no audio at {source}. Give as noise {WHITE!r}, {ACCOMPANIMENT!r}, an audio file, or a "
                    "folder of them."
                )

    def draw(self, recording: Recording, clean: LabelledAudio) -> np.ndarray:
        """Noise as long as the recording, and of the same power."""
        rng = np.random.default_rng([self._seed, zlib.crc32(ascii(recording.name).encode())])
        length = len(clean.samples)
        if self._source == WHITE:
            noise, origin = rng.standard_normal(length), recording.audio
        elif self._source == ACCOMPANIMENT:
            noise, origin = recording.accompaniment(), recording.audio
        else:
            origin = self._files[rng.integers(len(self._files))]
            noise = _excerpt(resample(*read_audio(origin), clean.sample_rate), length, rng)
        if not noise.std():
            raise EdgepitchError(f"The noise from {origin} is silent, so no SNR can be set. Leave that file out.")
        return ((noise - noise.mean()) * (clean.samples.std() / noise.std())).astype(np.float32)


def mix(clean: np.ndarray, noise: np.ndarray, snr: float) -> np.ndarray:
    """Add noise of the signal's power at ``snr`` dB below it, turning the sum down if it passes full scale."""
    mixture = clean + np.float32(10 ** (-snr / 20)) * noise
    return mixture / max(1, np.abs(mixture).max())


def _excerpt(noise: np.ndarray, length: int, rng: np.random.Generator) -> np.ndarray:
    """Start on some sound, since noise clips are often padded with silence, and loop as needed."""
    sounding = np.flatnonzero(noise)
    return np.resize(np.roll(noise, -rng.choice(sounding) if len(sounding) else 0), length)
