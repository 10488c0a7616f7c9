"""Live streams that come and go, and share calls of the network.

A group takes turns. In each, every stream that has audio waiting gives a little of it, and one call tracks them all.
So the busier the server is, the more each call and each message carries, and the less they cost.
"""

from __future__ import annotations

import asyncio
import contextlib
import time
from typing import Awaitable, Callable, Iterator, NamedTuple

import numpy as np

from edgepitch.backends.backend import Backend, Use
from edgepitch.outputs.track import PitchTrack
from edgepitch.serving.metrics import Metrics
from edgepitch.tracking.options import Options
from edgepitch.tracking.recordings import RecordingGroup

#: Streams in each group. A GPU's engine is built for a fixed number of them.
GROUP_STREAMS = 128
#: The most audio that a stream gives in one turn, so that a long message keeps nobody else waiting.
_TURN_SECONDS, _TURN_BYTES = 0.1, 1 << 16


class Source(NamedTuple):
    """A recording's form, and where its frames go. An error in either function ends that recording alone."""

    sample_rate: int
    options: Options
    #: Of one sample in every channel.
    frame_bytes: int
    #: From bytes, cut anywhere, to finite mono samples.
    decode: Callable[[bytes], np.ndarray]
    #: It must not wait.
    deliver: Callable[[PitchTrack], Awaitable[None]]


class PooledStream:
    """One recording. ``ended`` is done once its last frames are delivered, or holds the error that stopped it."""

    def __init__(self, group: _Group, row: int, source: Source) -> None:
        self._group, self.row, self.source = group, row, source
        self._turn_bytes = min(_TURN_BYTES, int(_TURN_SECONDS * source.sample_rate) * source.frame_bytes)
        self._waiting, self._has_room = bytearray(), asyncio.Event()
        self._is_ending = False
        self.ended: asyncio.Future[Exception | None] = asyncio.get_running_loop().create_future()

    def push(self, data: bytes) -> bool:
        """Queue audio. If that is now more than a turn takes, it returns true: then await ``room``."""
        self._waiting += data
        self._group.wake(self)
        return len(self._waiting) > self._turn_bytes

    async def room(self) -> None:
        """Wait until the next turn will take all that is queued, or the stream has ended."""
        self._has_room.clear()
        if not self.ended.done():
            await self._has_room.wait()

    async def flush(self) -> None:
        """Deliver all the remaining frames, or raise what has stopped them."""
        self._is_ending = True
        self._group.wake(self)
        if error := await asyncio.shield(self.ended):
            raise error

    def take(self) -> tuple[np.ndarray, bool]:
        """For the group: a turn's samples, and whether they are the last."""
        data = bytes(self._waiting[: self._turn_bytes])
        del self._waiting[: self._turn_bytes]
        if self._waiting:
            self._group.wake(self)
        if len(self._waiting) <= self._turn_bytes:
            self._has_room.set()
        return self.source.decode(data), self._is_ending and not self._waiting

    def end(self, error: Exception | None = None) -> None:
        """It takes no further turn."""
        self._has_room.set()
        if not self.ended.done():
            self.ended.set_result(error)


class _Group:
    def __init__(self, recordings: RecordingGroup, metrics: Metrics) -> None:
        self.recordings, self._metrics = recordings, metrics
        self.free_rows = list(reversed(range(GROUP_STREAMS)))
        self._ready: dict[PooledStream, float] = {}  # and since when
        self._turns: asyncio.Future[None] | None = None

    def wake(self, stream: PooledStream) -> None:
        self._ready.setdefault(stream, time.monotonic())
        self._turns = self._turns or asyncio.ensure_future(self._take_turns())

    async def _take_turns(self) -> None:
        while self._ready:
            ready, self._ready = self._ready, {}
            streams = [stream for stream in ready if not stream.ended.done()]
            try:
                await self._turn(streams)
            except Exception as error:  # the device has failed, since each stream's samples were checked
                for stream in streams:
                    stream.end(RuntimeError(f"The network failed: {error}"))
            self._metrics.delay.observe(time.monotonic() - next(iter(ready.values())))
            await asyncio.sleep(0)
        self._turns = None

    async def _turn(self, streams: list[PooledStream]) -> None:
        samples, ending, frames = {}, set(), 0
        for stream in streams:
            try:
                samples[stream.row], is_last = stream.take()
                ending.update([stream.row] * is_last)
            except Exception as error:
                stream.end(error)
        tracks = self.recordings.push(samples, ending)
        for stream in streams:
            if (track := tracks.get(stream.row)) is not None:
                frames += len(track.time)
                try:
                    await stream.source.deliver(track)
                except Exception as error:
                    stream.end(error)
                if stream.row in ending:
                    stream.end()
        self._metrics.frames.inc(frames)
        self._metrics.batch.observe(len(samples))


class StreamPool:
    """Opens as many groups as its streams need."""

    def __init__(self, backend: Backend, metrics: Metrics) -> None:
        self._backend, self._metrics = backend, metrics
        self._route = backend.route(Use.GROUP, GROUP_STREAMS)  # on a GPU this builds the engine, before any client
        #: By whether their streams need the scores, which cost more to fetch than the pitch does.
        self._groups: dict[bool, list[_Group]] = {False: [], True: []}

    @contextlib.contextmanager
    def stream(self, source: Source) -> Iterator[PooledStream]:
        """A place for one recording."""
        scores = source.options.needs_scores(self._backend.description)
        group = next((group for group in self._groups[scores] if group.free_rows), None)
        if group is None:
            group = _Group(RecordingGroup(self._route, scores=scores), self._metrics)
            self._groups[scores].append(group)
        stream = PooledStream(group, group.free_rows.pop(), source)
        try:
            group.recordings.start(stream.row, source.sample_rate, source.options)
            yield stream
        finally:
            stream.end()
            group.free_rows.append(stream.row)
