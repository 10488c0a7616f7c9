"""``/v1/microphone``: the pitch of the server's own input, for every listener."""

from __future__ import annotations

import asyncio
import contextlib
import json
import logging
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from aiohttp import WSCloseCode, WSMsgType

from edgepitch.audio.microphone import Microphone, rescan_devices
from edgepitch.errors import EdgepitchError, require
from edgepitch.outputs.frame_formats import json_lists
from edgepitch.outputs.track import PitchTrack
from edgepitch.serving.client import STOPPING, Client
from edgepitch.serving.pool import Source, StreamPool
from edgepitch.tracking.options import Options
from edgepitch.tracking.stream import RangeCheck

_LOG = logging.getLogger(__name__)
_RETRY_SECONDS = 1


class Broadcast:
    """Keeps one device open, and opens it again whenever it has gone away."""

    def __init__(self, device: int | str | None, pool: StreamPool, preferred_rate: int) -> None:
        require("sounddevice", "live")
        self._device, self._pool, self._preferred_rate = device, pool, preferred_rate
        #: Each listener, and where to put the error that ends it.
        self._listeners: dict[Client, asyncio.Future[Exception]] = {}
        #: Why nothing is heard just now.
        self.problem: str | None = None

    async def serve(self, client: Client, stopping: asyncio.Future) -> None:
        """Until the listener leaves or falls behind, or the server stops."""
        failure = self._listeners[client] = asyncio.get_running_loop().create_future()
        leaving = asyncio.ensure_future(client.socket.receive())
        try:
            if self.problem:
                await client.send(json.dumps({"warning": self.problem}))
            await asyncio.wait([failure, leaving, stopping], return_when=asyncio.FIRST_COMPLETED)
        finally:
            del self._listeners[client]
            leaving.cancel()
        if failure.done():
            raise failure.result()
        if stopping.done():
            await client.close(WSCloseCode.GOING_AWAY, STOPPING)
        elif leaving.result().type is WSMsgType.BINARY:
            raise EdgepitchError("This route takes no audio. Send it to /v1/stream.")

    async def run(self, stopping: asyncio.Future) -> None:
        """Record until the server stops."""
        with ThreadPoolExecutor(1) as thread:  # for the calls that wait on the device
            while not stopping.done():
                try:
                    await self._record(thread, stopping)
                except EdgepitchError as error:
                    if not self.problem:
                        self.problem = f"The server's microphone is away, and will be opened when it is back. {error}"
                        _LOG.warning("%s", self.problem)
                        await self._send(json.dumps({"warning": self.problem}))
                    await asyncio.wait([stopping], timeout=_RETRY_SECONDS)

    async def _record(self, thread: ThreadPoolExecutor, stopping: asyncio.Future) -> None:
        in_thread, check_range = asyncio.get_running_loop().run_in_executor, RangeCheck(_LOG.warning)
        if self.problem:
            await in_thread(thread, rescan_devices)
        microphone = await in_thread(thread, Microphone, self._device, None, self._preferred_rate, 1)
        source = Source(microphone.sample_rate, Options(), 4, lambda data: np.frombuffer(data, "f4"), self._deliver)
        with self._pool.stream(source) as stream, contextlib.closing(microphone.chunks()) as chunks:
            chunk = await in_thread(thread, next, chunks)
            self.problem = None
            _LOG.info("Listening to %s at %d Hz.", microphone.name, microphone.sample_rate)
            while not (stopping.done() or stream.ended.done()):
                check_range(chunk, microphone.name)
                if stream.push(chunk.tobytes()):
                    await stream.room()
                chunk = await in_thread(thread, next, chunks)
            await stream.flush()

    async def _deliver(self, track: PitchTrack) -> None:
        if len(track):
            await self._send(json_lists(track))

    async def _send(self, text: str) -> None:
        for client, failure in list(self._listeners.items()):
            try:
                await client.send(text)
            except (EdgepitchError, ConnectionError) as error:
                if not failure.done():
                    failure.set_result(error)
