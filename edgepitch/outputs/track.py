"""The result of tracking."""

from __future__ import annotations

import contextlib
import numbers
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from edgepitch.errors import EdgepitchError
from edgepitch.files import PathLike
from edgepitch.inference.decoding import Estimates
from edgepitch.inference.grid import frame_spacing, read_between
from edgepitch.inference.loudness import SILENCE_DB

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from edgepitch.audio import Audio
    from edgepitch.outputs.notes import Note


@dataclass(eq=False, init=False)
class PitchTrack:
    """Pitch frame by frame, in four arrays of equal length.

    Attributes:
        time: The centre of each frame, in seconds.
        frequency: The best guess in hertz, always finite and positive.
        confidence: From 0 to 1.
        voiced: Whether to believe ``frequency``.
    """

    time: np.ndarray
    frequency: np.ndarray
    confidence: np.ndarray
    voiced: np.ndarray
    # Loudness is neither a field nor in ``vars``, so that programs which unpack or join the four arrays still work.
    __slots__ = ("__dict__", "__weakref__", "_loudness")

    def __init__(
        self,
        time: np.ndarray,
        frequency: np.ndarray,
        confidence: np.ndarray,
        voiced: np.ndarray,
        loudness: np.ndarray | None = None,
    ) -> None:
        self.time, self.frequency, self.confidence, self.voiced = time, frequency, confidence, voiced
        self._loudness = loudness

    @property
    def loudness(self) -> np.ndarray | None:
        """Each frame's level in dB relative to full scale. It is ``None`` in a stream, or once the track is cut."""
        loudness = getattr(self, "_loudness", None)
        return loudness if loudness is not None and len(loudness) == len(self) else None

    @loudness.setter
    def loudness(self, decibels: np.ndarray | None) -> None:
        self._loudness = decibels

    @property
    def f0(self) -> np.ndarray:
        """The frequency, with 0 where unvoiced."""
        return np.where(self.voiced, self.frequency, 0.0)

    def __getstate__(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return vars(self), {"loudness": self.loudness}

    @classmethod
    def load(cls, path: PathLike) -> PitchTrack:
        """Read a track that this or an earlier release saved as CSV, JSON, JSON lines or NPZ."""
        from edgepitch.outputs.stored_tracks import read_track

        return cls(**read_track(path))

    def __len__(self) -> int:
        return len(self.time)

    def at(self, times: ArrayLike) -> PitchTrack:
        """The track at these times, in seconds. More than one frame beyond either end, it is unvoiced."""
        wanted = _checked_times(times)
        if not len(wanted):
            return PitchTrack(wanted, self.frequency[:0], self.confidence[:0], self.voiced[:0])
        if not len(self):
            raise EdgepitchError("An empty track has no pitch at any time. Check len(track) first.")
        position = np.interp(wanted, self.time, np.arange(len(self)))
        left = position.astype(int)
        frames, voiced = read_between(Estimates(self.frequency, self.confidence), self.voiced, left, position - left)
        inside = np.abs(wanted - wanted.clip(self.time[0], self.time[-1])) <= frame_spacing(self.time)
        loudness = self.loudness
        if loudness is not None:
            loudness = np.where(inside, np.interp(wanted, self.time, loudness), SILENCE_DB).astype(np.float32)
        return PitchTrack(wanted, frames.frequency, frames.confidence * inside, voiced & inside, loudness)

    def resized(self, length: int) -> PitchTrack:
        """The track in ``length`` evenly spaced frames, from its first time to its last."""
        if not (isinstance(length, numbers.Integral) and length >= 0):
            raise EdgepitchError(f"The length is {length!r}. Give a whole number of frames.")
        first, last = self.time[[0, -1]] if len(self) else (0, 0)
        return self.at(np.linspace(first, last, length))

    def notes(self) -> list[Note]:
        """The notes that were sung or played, in order."""
        from edgepitch.outputs.notes import find_notes

        return find_notes(self)

    def save(
        self, path: PathLike, *, format: str | None = None, audio: Audio = None, sample_rate: int | None = None
    ) -> None:
        """Write the track in the format named, or else in the one that the extension of ``path`` stands for.

        A picture shows the contour over the spectrogram of ``audio``, where that is given.
        """
        from edgepitch.outputs.formats import save_track

        save_track(self, path, format, audio, sample_rate)


def _checked_times(times: ArrayLike) -> np.ndarray:
    with contextlib.suppress(TypeError, ValueError):
        seconds = np.array(times, dtype=float, ndmin=1)
        if seconds.ndim == 1 and np.isfinite(seconds).all():
            return seconds
    raise EdgepitchError("The times are not a flat list of finite numbers. Give them in seconds.")
