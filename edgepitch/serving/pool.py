"""Live streams that come and go, and share calls of the network."""

from __future__ import annotations

import asyncio
import contextlib
import time
from typing import Iterator, NamedTuple

import numpy as np

from edgepitch.backends.backend import Backend, Use
from edgepitch.outputs.track import PitchTrack
from edgepitch.serving.metrics import Metrics
from edgepitch.tracking.options import Options
from edgepitch.tracking.recordings import RecordingGroup

#: Streams in each group. A GPU's engine is built for a fixed number of them.
GROUP_STREAMS = 128
_NO_SAMPLES = np.empty(0, np.float32)


class _Group:
    """Runs as soon as the event loop has gone round, on the rows that have pushed by then."""

    def __init__(self, recordings: RecordingGroup, rows: int, metrics: Metrics) -> None:
        self.recordings, self.free_rows, self._metrics = recordings, list(reversed(range(rows))), metrics
        self._samples: dict[int, np.ndarray] = {}
        self._results: dict[int, asyncio.Future[PitchTrack]] = {}
        self._ending: set[int] = set()
        self._loop = asyncio.get_running_loop()

    def push(self, row: int, samples: np.ndarray, is_last: bool = False) -> asyncio.Future[PitchTrack]:
        if not self._samples:
            self._loop.call_soon(self._run, time.monotonic())
        if is_last:
            self._ending.add(row)
        self._samples[row] = samples
        result = self._results[row] = self._loop.create_future()
        return result

    def leave(self, row: int) -> None:
        self._samples.pop(row, None)
        self._results.pop(row, None)
        self._ending.discard(row)
        self.free_rows.append(row)

    def _run(self, since: float) -> None:
        samples, results, ending = self._samples, self._results, self._ending
        self._samples, self._results, self._ending = {}, {}, set()
        if not samples:
            return
        waiting = {row: result for row, result in results.items() if not result.cancelled()}
        try:
            tracks = self.recordings.push(samples, ending)
        except Exception as error:  # the device has failed, since each client's samples were checked
            for result in waiting.values():
                result.set_exception(RuntimeError(f"The network failed: {error}"))
            return
        for row, result in waiting.items():
            result.set_result(tracks[row])
        self._metrics.frames.inc(sum([len(track.time) for track in tracks.values()]))
        self._metrics.batch.observe(len(samples))
        self._metrics.delay.observe(time.monotonic() - since)


class PooledStream(NamedTuple):
    """One recording. Await each result before the next push."""

    group: _Group
    row: int

    def push(self, samples: np.ndarray) -> asyncio.Future[PitchTrack]:
        """The frames that these finite mono samples make final."""
        return self.group.push(self.row, samples)

    def flush(self) -> asyncio.Future[PitchTrack]:
        """The remaining frames."""
        return self.group.push(self.row, _NO_SAMPLES, is_last=True)


class StreamPool:
    """Opens as many groups as its streams need."""

    def __init__(self, backend: Backend, metrics: Metrics) -> None:
        self._backend, self._metrics = backend, metrics
        self._route = backend.route(Use.GROUP, GROUP_STREAMS)  # on a GPU this builds the engine, before any client
        #: By whether their streams need the scores, which cost more to fetch than the pitch does.
        self._groups: dict[bool, list[_Group]] = {False: [], True: []}

    @contextlib.contextmanager
    def stream(self, sample_rate: int, options: Options) -> Iterator[PooledStream]:
        """A place for one recording."""
        scores = options.needs_scores(self._backend.description)
        group = next((group for group in self._groups[scores] if group.free_rows), None)
        if group is None:
            group = _Group(RecordingGroup(self._route, scores=scores), GROUP_STREAMS, self._metrics)
            self._groups[scores].append(group)
        row = group.free_rows.pop()
        try:
            group.recordings.start(row, sample_rate, options)
            yield PooledStream(group, row)
        finally:
            group.leave(row)
