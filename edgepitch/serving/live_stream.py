"""``/v1/stream``: PCM in, frames out."""

from __future__ import annotations

import asyncio
import json
import math
import time
from typing import Any

import numpy as np
from aiohttp import WSCloseCode, WSMsgType

from edgepitch.audio.arrays import as_float32
from edgepitch.audio.channels import Mixer
from edgepitch.audio.limits import checked_sample_rate
from edgepitch.audio.pcm import DEFAULT_ENCODING, DEFAULT_SAMPLE_RATE, PcmDecoder
from edgepitch.errors import EdgepitchError
from edgepitch.outputs.frame_formats import json_lists
from edgepitch.outputs.track import PitchTrack
from edgepitch.serving.client import STOPPING, Client
from edgepitch.serving.limits import RefusalError
from edgepitch.serving.pool import PooledStream, Source
from edgepitch.serving.queries import checked_hop
from edgepitch.tracking.options import Options
from edgepitch.tracking.stream import RangeCheck
from edgepitch.tracking.track_builder import empty_track

#: How long a server that is stopping goes on reading what has arrived.
_LAST_AUDIO_SECONDS, _POLL_SECONDS = 2, 0.1


class LiveStream:
    """One client's recording. It is read only as fast as it is tracked, so its audio waits with the client."""

    def __init__(self, client: Client, query: dict[str, Any]) -> None:
        rate, options = checked_sample_rate(query.get("sample_rate", DEFAULT_SAMPLE_RATE)), Options.among(query)
        checked_hop(options, rate)
        self._client, channels = client, query.get("channels", 1)
        #: To be sent with the next frames.
        self.warnings: list[str] = []
        self._mix = Mixer(channels, rate, options.channel)
        self._pcm = PcmDecoder(query.get("encoding", DEFAULT_ENCODING), channels, self.warnings.append)
        self._check_range = RangeCheck(self.warnings.append)
        self.source = Source(rate, options, self._pcm.frame_bytes, self._decode, self._deliver)
        #: When it last became ready for a message. It is infinite while its queue is full.
        self._heard = time.monotonic()

    async def serve(self, stream: PooledStream, idle_seconds: float, stopping: asyncio.Future) -> None:
        """Until the client ends, leaves or falls idle, or the server stops."""
        # One timer watches all the messages, since one for each would cost a tenth of the server's time.
        reading = asyncio.ensure_future(self._read(stream))
        endings: list[asyncio.Future] = [reading, stream.ended, stopping]
        try:
            while (
                not any(each.done() for each in endings) and (left := self._heard + idle_seconds - time.monotonic()) > 0
            ):
                await asyncio.wait(endings, timeout=min(left, idle_seconds), return_when=asyncio.FIRST_COMPLETED)
            for _ in range(round(_LAST_AUDIO_SECONDS / _POLL_SECONDS) if stopping.done() else 0):
                await asyncio.wait([reading], timeout=_POLL_SECONDS)
                if self._heard < math.inf:
                    break
            has_ended = reading.done()
            if has_ended and not reading.result():
                return
        finally:
            reading.cancel()
        await stream.flush()
        self._pcm.finish()
        await self._deliver(empty_track())
        if has_ended:
            await self._client.close()
        elif stopping.done():
            await self._client.close(WSCloseCode.GOING_AWAY, STOPPING)
        else:
            raise RefusalError("idle", 408, f"No audio came for {idle_seconds:g} s. Connect again, or send silence.")

    async def _read(self, stream: PooledStream) -> bool:
        """Whether the client ended its recording, and is still there."""
        while (message := await self._client.socket.receive()).type is WSMsgType.BINARY:
            if stream.push(message.data):
                self._heard = math.inf
                await stream.room()
            self._heard = time.monotonic()
        if message.type is WSMsgType.TEXT and message.data.strip() != "end":
            raise EdgepitchError("The only text that a stream takes is 'end'. Send PCM as binary messages.")
        self._client.note_fault(message)
        return message.type is WSMsgType.TEXT

    def _decode(self, data: bytes) -> np.ndarray:
        chunk = self._pcm(data)
        if chunk.dtype.kind == "f":
            self._check_range(chunk, "the stream")
        return self._mix(as_float32(chunk))

    async def _deliver(self, track: PitchTrack) -> None:
        while self.warnings:
            await self._client.send(json.dumps({"warning": self.warnings.pop(0)}))
        if len(track.time):
            await self._client.send(json_lists(track))
