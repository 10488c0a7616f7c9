"""Playing a recording in a measured room, so that every tracker and every run hears the same one."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from edgepitch.audio import read_audio, resample
from edgepitch.errors import EdgepitchError
from edgepitch.evaluation.datasets import Recording
from edgepitch.evaluation.noise import generator_for, sound_files
from edgepitch.files import PathLike
from edgepitch.synthesis import LabelledAudio

LONGEST_RESPONSE_SECONDS = 30
# The direct sound is the first to reach this share of the peak. A reflection may be the peak itself.
_DIRECT = 0.25
_ROOM_STREAM = 1 << 16  # keeps the choice of a room apart from those of the noises


class Rooms:
    """The impulse responses in a folder, or in one audio file."""

    def __init__(self, source: PathLike, seed: int) -> None:
        self._seed, self._files = seed, sound_files(source)
        if not self._files:
            raise EdgepitchError(f"There is no audio at {source}. Give as rooms a folder of impulse responses.")

    def play(self, recording: Recording, clean: LabelledAudio) -> np.ndarray:
        """The recording in one of the rooms, at its own length and peak, and not delayed."""
        path = self._files[generator_for(recording, self._seed, _ROOM_STREAM).integers(len(self._files))]
        response, length = _from_direct_sound(path, clean.sample_rate), len(clean.samples)
        size = 1 << (length + len(response)).bit_length()
        heard = np.fft.irfft(np.fft.rfft(clean.samples, size) * np.fft.rfft(response, size), size)[:length]
        gain = np.abs(clean.samples).max(initial=0) / (np.abs(heard).max(initial=0) or 1)
        return (heard * gain).astype(np.float32)


def _from_direct_sound(path: Path, sample_rate: int) -> np.ndarray:
    # A mix of two microphones would be a comb filter.
    samples, rate = read_audio(path, channel=0)
    if not samples.any() or len(samples) > LONGEST_RESPONSE_SECONDS * rate:
        raise EdgepitchError(
            f"{path} is silent or over {LONGEST_RESPONSE_SECONDS} s long, so it is no impulse response. Leave it out."
        )
    # The padding keeps a response that starts at its very first sample whole through the resampler.
    response = resample(np.pad(samples, rate // 100), rate, sample_rate)
    return response[np.argmax(np.abs(response) >= _DIRECT * np.abs(response).max()) :]
