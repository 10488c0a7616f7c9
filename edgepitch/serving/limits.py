"""What the server takes at most, and how it says no."""

from __future__ import annotations

from dataclasses import dataclass

from edgepitch.errors import EdgepitchError

MIB = 1 << 20
#: A finer hop would let one client's frames cost as much as hundreds of other clients do.
SHORTEST_HOP = 0.001
UPLOADS_AT_ONCE = 16
#: Frames that a client has not read, beyond what the sockets hold. This is about five minutes of them.
UNREAD_BYTES = 2 * MIB
#: Audio waits in one message at a time, so this is also the limit on a client's queue.
MESSAGE_BYTES = 4 * MIB


@dataclass(frozen=True)
class Limits:
    """Those that a flag can change."""

    clients: int = 512
    upload_mib: float = 1024
    minutes: float = 240
    idle_seconds: float = 300


class RefusalError(EdgepitchError):
    """A request that is turned down, with a word for the metrics and an HTTP status."""

    def __init__(self, reason: str, status: int, message: str) -> None:
        super().__init__(message)
        self.reason, self.status = reason, status

    @classmethod
    def of(cls, error: EdgepitchError) -> RefusalError:
        """Any other error of ours lies in what the client sent."""
        return error if isinstance(error, cls) else cls("input", 400, str(error))
