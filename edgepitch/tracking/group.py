"""Tracking many live streams with one call of the network."""

from __future__ import annotations

import numbers
from typing import Any

from edgepitch.audio.arrays import as_array, as_float32
from edgepitch.errors import EdgepitchError
from edgepitch.tracking.adapter import empty_track
from edgepitch.tracking.online import OnlineGroup
from edgepitch.tracking.result import PitchTrack
from edgepitch.tracking.stream import RangeCheck


class StreamGroup:
    """Mono recordings that are pushed together. ``Tracker.streams`` makes one; it serves one thread at a time.

    Attributes:
        latency: Seconds of audio needed past a frame's time before the frame is returned.
    """

    def __init__(self, online: OnlineGroup, count: int) -> None:
        self.latency = online.latency
        self._online: OnlineGroup | None = online
        self._count = count
        self._check_range = RangeCheck()

    def __len__(self) -> int:
        return self._count

    def push(self, chunks: Any) -> list[PitchTrack]:
        """Take the next ``[count, samples]``, of any length, and return each stream's frames that are now final.

        Chunks that are refused leave every stream as it was.
        """
        online, remedy = self._open(), f"Give rows of one length, one for each stream: ({self._count}, samples)."
        try:
            samples = as_float32(as_array(chunks))
        except EdgepitchError as error:  # its remedy is for one recording
            raise EdgepitchError(f"The chunks are not a two-dimensional array of real samples. {remedy}") from error
        if samples.ndim != 2 or len(samples) != self._count:
            raise EdgepitchError(f"The chunks have shape {samples.shape}. {remedy}")
        self._check_range(samples)
        return online.push(samples)

    def reset(self, index: int) -> PitchTrack:
        """End one stream, and return its remaining frames. That row's next samples start a new one, from time 0."""
        if not (isinstance(index, numbers.Integral) and 0 <= index < self._count):
            raise EdgepitchError(f"There is no stream {index!r}. Give an index from 0 to {self._count - 1}.")
        return self._open().restart(int(index))

    def flush(self) -> list[PitchTrack]:
        """End every stream, and return their remaining frames. A second call returns none."""
        online, self._online = self._online, None
        return online.finish() if online else [empty_track() for _ in range(self._count)]

    def _open(self) -> OnlineGroup:
        if self._online is None:
            raise EdgepitchError("This group has been flushed. Start another with tracker.streams(count, sample_rate).")
        return self._online
