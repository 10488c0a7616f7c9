"""What the writers need of a track. ``PitchTrack``, a layer above, is one."""

from __future__ import annotations

from typing import Protocol, Sequence

import numpy as np


class TrackNote(Protocol):
    """Times are in seconds, and ``frequency`` in hertz."""

    @property
    def start(self) -> float: ...
    @property
    def end(self) -> float: ...
    @property
    def midi(self) -> int: ...
    @property
    def frequency(self) -> float: ...


class Track(Protocol):
    """Arrays with a value for each frame: seconds, hertz, a confidence from 0 to 1, a flag, and perhaps decibels."""

    time: np.ndarray
    frequency: np.ndarray
    confidence: np.ndarray
    voiced: np.ndarray

    @property
    def loudness(self) -> np.ndarray | None: ...
    def __len__(self) -> int: ...
    def notes(self) -> Sequence[TrackNote]: ...
