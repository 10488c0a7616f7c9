"""Tracking many live streams with one call of the network."""

from __future__ import annotations

import numbers
import warnings
from typing import Any

import numpy as np

from edgepitch.audio.arrays import as_array, as_float32
from edgepitch.audio.sources import FAR_OUT_OF_RANGE
from edgepitch.backends.backend import Backend, Use
from edgepitch.description import UNBOUNDED, ModelDescription
from edgepitch.errors import EdgepitchError, EdgepitchWarning
from edgepitch.model_files.signatures import why_no_standalone
from edgepitch.outputs.track import PitchTrack
from edgepitch.tracking.options import Options
from edgepitch.tracking.recordings import RecordingGroup
from edgepitch.tracking.stream import RangeCheck
from edgepitch.tracking.track_builder import empty_track

_NO_SAMPLES = np.empty(0, np.float32)


class StreamGroup:
    """Mono recordings that are pushed together. ``Tracker.streams`` makes one; it serves one thread at a time.

    Attributes:
        latency: Seconds of audio needed past a frame's time before the frame is returned.
    """

    def __init__(self, backend: Backend, count: int, sample_rate: int, options: Options) -> None:
        if count > 1 and backend.lacks_standalone():
            warnings.warn(_own_calls_warning(backend.description), EdgepitchWarning, stacklevel=3)
        group = RecordingGroup(backend.route(Use.GROUP, count), scores=options.needs_scores(backend.description))
        self.latency = max(group.start(row, sample_rate, options) for row in range(count))
        self._group: RecordingGroup | None = group
        self._count, self._sample_rate, self._options = count, sample_rate, options
        self._check_range = RangeCheck()

    def __len__(self) -> int:
        return self._count

    def push(self, chunks: Any) -> list[PitchTrack]:
        """Take the next ``[count, samples]``, of any length, and return each stream's frames that are now final.

        Chunks that are refused leave every stream as it was.
        """
        group, samples = self._open(), self._rows(chunks)
        if not np.abs(samples).max(initial=0) <= FAR_OUT_OF_RANGE:
            for row, chunk in enumerate(samples):
                self._check_range(chunk, f"row {row}")
        return list(group.push(dict(enumerate(samples))).values())

    def reset(self, index: int) -> PitchTrack:
        """End one stream, and return its remaining frames. That row's next samples start a new one, from time 0."""
        if not (isinstance(index, numbers.Integral) and 0 <= index < self._count):
            raise EdgepitchError(f"There is no stream {index!r}. Give an index from 0 to {self._count - 1}.")
        group, row = self._open(), int(index)
        track = group.push({row: _NO_SAMPLES}, ending=[row])[row]
        group.start(row, self._sample_rate, self._options)
        return track

    def flush(self) -> list[PitchTrack]:
        """End every stream, and return their remaining frames. A second call returns none."""
        group, self._group, rows = self._group, None, range(self._count)
        if group is None:
            return [empty_track() for _ in rows]
        return list(group.push(dict.fromkeys(rows, _NO_SAMPLES), ending=rows).values())

    def _rows(self, chunks: Any) -> np.ndarray:
        remedy = f"Give rows of one length, one for each stream: ({self._count}, samples)."
        try:
            if isinstance(chunks, (list, tuple)):  # each row's own type tells its full scale
                chunks = [as_float32(as_array(row)) for row in chunks]
            samples = as_float32(as_array(chunks))
        except EdgepitchError as error:  # its remedy is for one recording
            raise EdgepitchError(f"The chunks are not a two-dimensional array of real samples. {remedy}") from error
        if samples.ndim != 2 or len(samples) != self._count:
            raise EdgepitchError(f"The chunks have shape {samples.shape}. {remedy}")
        return samples

    def _open(self) -> RecordingGroup:
        if self._group is None:
            raise EdgepitchError("This group has been flushed. Start another with tracker.streams(count, sample_rate).")
        return self._group


def _own_calls_warning(description: ModelDescription) -> str:
    reason = why_no_standalone(description) or (UNBOUNDED in description.settings and "it hears beyond its context")
    advice = f"It cannot have one, since {reason}." if reason else "For one call, export it with --standalone."
    return f"This {description.network} model has no standalone file, so each stream takes its own call. {advice}"
