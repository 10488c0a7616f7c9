"""The audio files that every row is timed on."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile

from edgepitch.audio import read_audio
from edgepitch.errors import EdgepitchError
from edgepitch.evaluation.datasets import Recording, find_recordings
from edgepitch.files import PathLike, replacing
from edgepitch.synthesis import varied_audio

DEFAULT_SECONDS = 8.0
LONGEST_SECONDS = 3600.0

_RATE = 16_000
_FILE_SECONDS = 60.0
# Apart from the seeds that exports are calibrated and checked on.
_FIRST_SEED = 1000


@dataclass(frozen=True)
class Clip:
    """One audio file to be timed."""

    path: Path
    seconds: float
    #: Its labels, where it has some.
    recording: Recording | None

    @property
    def channel(self) -> int | None:
        return self.recording.channel if self.recording else None


def synthetic_clips(folder: Path, seconds: float) -> list[Clip]:
    """Write audio of known pitch to files, so that loading it is timed as it is for a user's."""
    count = math.ceil(seconds / _FILE_SECONDS)
    for index in range(count):
        audio = varied_audio(seconds / count, _RATE, _FIRST_SEED + index)
        with replacing(folder / f"{index}.wav") as sound, replacing(folder / f"{index}.csv") as labels:
            soundfile.write(sound, audio.samples, _RATE)
            np.savetxt(labels, np.column_stack((audio.time, audio.hz)), "%.6f", ",")
    return recorded_clips(folder, None)


def recorded_clips(folder: PathLike, seconds: float | None) -> list[Clip]:
    """The recordings in a folder; with ``seconds``, the first of them that last so long together."""
    labelled, unlabelled = find_recordings(folder)
    recordings = {recording.audio: recording for recording in labelled}
    clips, total = [], 0.0
    for path in sorted([*recordings, *unlabelled]):
        if seconds is not None and total >= seconds:
            break
        if path in recordings:
            duration = recordings[path].load().duration
        else:
            samples, rate = read_audio(path)
            duration = len(samples) / rate
        if duration:
            clips.append(Clip(path, duration, recordings.get(path)))
            total += duration
    if not clips:
        raise EdgepitchError(f"{folder} holds no audio. Give a folder of recordings, or leave out --audio.")
    return clips
