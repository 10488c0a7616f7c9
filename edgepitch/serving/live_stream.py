"""``/v1/stream``: PCM in, frames out."""

from __future__ import annotations

import asyncio
import json
import time
from typing import Any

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
from edgepitch.serving.pool import PooledStream
from edgepitch.serving.queries import checked_hop
from edgepitch.tracking.options import Options
from edgepitch.tracking.stream import RangeCheck

#: A long message is tracked in turns of at most this much, so that it keeps no other client waiting.
_TURN_SECONDS, _TURN_BYTES = 0.1, 1 << 16
#: How long a server that is stopping goes on with the audio that has arrived.
_LAST_AUDIO_SECONDS = 2


class LiveStream:
    """One client's recording. It is read only as fast as it is tracked, so its audio waits with the client."""

    def __init__(self, query: dict[str, Any]) -> None:
        self.sample_rate = checked_sample_rate(query.get("sample_rate", DEFAULT_SAMPLE_RATE))
        self.options = Options.among(query)
        checked_hop(self.options, self.sample_rate)
        channels = query.get("channels", 1)
        self._warnings: list[str] = []
        self._mix = Mixer(channels, self.sample_rate, self.options.channel)
        self._decode = PcmDecoder(query.get("encoding", DEFAULT_ENCODING), channels, self._warnings.append)
        self._check_range = RangeCheck(self._warnings.append)
        self._turn_bytes = min(_TURN_BYTES, int(_TURN_SECONDS * self.sample_rate) * self._decode.frame_bytes)
        #: None while a message is in hand.
        self._idle_since: float | None = time.monotonic()

    async def serve(self, client: Client, stream: PooledStream, idle_seconds: float, stopping: asyncio.Future) -> None:
        """Until the client ends, leaves or falls idle, or the server stops."""
        # One timer watches all the messages, since one for each would cost a tenth of the server's time.
        reading = asyncio.ensure_future(self._read(client, stream))
        try:
            while not (reading.done() or stopping.done()) and (left := idle_seconds - self._idle_for()) > 0:
                await asyncio.wait([reading, stopping], timeout=left, return_when=asyncio.FIRST_COMPLETED)
            deadline = time.monotonic() + _LAST_AUDIO_SECONDS
            while not reading.done() and self._idle_for() < 0.05 and time.monotonic() < deadline:
                await asyncio.wait([reading], timeout=0.05)
            has_ended = reading.done()
            if has_ended and not reading.result():
                return
        finally:
            reading.cancel()
        self._decode.finish()
        await self._send(client, await stream.flush())
        if has_ended:
            await client.close()
        elif stopping.done():
            await client.close(WSCloseCode.GOING_AWAY, STOPPING)
        else:
            raise RefusalError("idle", 408, f"No audio came for {idle_seconds:g} s. Connect again, or send silence.")

    def _idle_for(self) -> float:
        return 0 if self._idle_since is None else time.monotonic() - self._idle_since

    async def _read(self, client: Client, stream: PooledStream) -> bool:
        """Whether the client ended its recording, and is still there."""
        while (message := await client.socket.receive()).type is WSMsgType.BINARY:
            self._idle_since, data = None, message.data
            for start in range(0, len(data), self._turn_bytes):
                chunk = self._decode(data[start : start + self._turn_bytes])
                samples = as_float32(chunk)
                if chunk.dtype.kind == "f":
                    self._check_range(samples, "the stream")
                await self._send(client, await stream.push(self._mix(samples)))
            self._idle_since = time.monotonic()
        if message.type is WSMsgType.TEXT and message.data.strip() != "end":
            raise EdgepitchError("The only text that a stream takes is 'end'. Send PCM as binary messages.")
        client.note_fault(message)
        return message.type is WSMsgType.TEXT

    async def _send(self, client: Client, track: PitchTrack) -> None:
        while self._warnings:
            await client.send(json.dumps({"warning": self._warnings.pop(0)}))
        if len(track.time):
            await client.send(json_lists(track))
