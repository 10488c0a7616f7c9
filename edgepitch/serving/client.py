"""One WebSocket, which never holds up the others."""

from __future__ import annotations

import asyncio
import contextlib
import json

from aiohttp import WSCloseCode, WSMessage, WSMsgType, web

from edgepitch.errors import EdgepitchError
from edgepitch.serving.access import offered_protocols
from edgepitch.serving.limits import MESSAGE_BYTES, MIB, UNREAD_BYTES, RefusalError

STOPPING = "The server is stopping. Connect again later."
#: How long a client has to answer a close.
_CLOSING_SECONDS = 2
_REASON_BYTES = 120


class Client:
    """Sending never waits. A client that falls too far behind in its reading is refused."""

    def __init__(self, request: web.Request) -> None:
        # aiohttp refuses a message as long as its limit. A browser gives up unless one of its protocols is chosen.
        self.socket = web.WebSocketResponse(
            protocols=offered_protocols(request.headers), compress=False, max_msg_size=MESSAGE_BYTES + 1
        )
        if not self.socket.can_prepare(request):
            raise RefusalError("input", 426, f"{request.path} is a WebSocket. Open it with a WebSocket client.")
        assert request.transport
        self._request, self._transport = request, request.transport
        self.refusal: RefusalError | None = None

    async def open(self) -> None:
        """Complete the handshake."""
        await self.socket.prepare(self._request)
        self._transport.set_write_buffer_limits(2 * UNREAD_BYTES)

    async def send(self, text: str) -> None:
        """Raises ``ConnectionError`` if the client has gone."""
        if self._transport.get_write_buffer_size() > UNREAD_BYTES:
            raise RefusalError("unread", 429, f"Over {UNREAD_BYTES // MIB} MiB of frames wait. Read while you send.")
        await self.socket.send_str(text)

    def note_fault(self, message: WSMessage) -> None:
        """aiohttp has already closed the socket for a message that breaks the protocol or is too long."""
        if message.type is WSMsgType.ERROR:
            too_long = getattr(message.data, "code", None) == WSCloseCode.MESSAGE_TOO_BIG
            self.refusal = RefusalError("size" if too_long else "input", 400, f"{message.data}.")

    async def refuse(self, error: EdgepitchError) -> None:
        """Close with the reason."""
        self.refusal = RefusalError.of(error)
        is_wrong = self.refusal.reason == "input"
        await self.close(WSCloseCode.INVALID_TEXT if is_wrong else WSCloseCode.POLICY_VIOLATION, str(error))

    async def close(self, code: int = WSCloseCode.OK, reason: str = "") -> None:
        """After this the connection holds nothing, whether or not the client answers."""

        async def politely() -> None:
            if code not in (WSCloseCode.OK, WSCloseCode.GOING_AWAY):
                await self.socket.send_str(json.dumps({"error": reason}))
            await self.socket.close(code=code, message=reason.encode("ascii", "replace")[:_REASON_BYTES])

        with contextlib.suppress(ConnectionError, asyncio.TimeoutError):
            await asyncio.wait_for(politely(), _CLOSING_SECONDS)
        self.drop()

    def drop(self) -> None:
        """A transport that is merely closed would wait for ever to send what the client does not read."""
        if self._transport.get_write_buffer_size():
            self._transport.abort()
