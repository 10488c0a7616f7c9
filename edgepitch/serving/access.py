"""Who may use the server: by token, by the page that asks, and by the name that it was reached under.

Only the standard library is used here, since the image launcher runs this code on a host with nothing installed.
"""

from __future__ import annotations

import hmac
import ipaddress
import socket
from typing import Iterable, Mapping
from urllib.parse import unquote, urlsplit

from edgepitch.errors import EdgepitchError
from edgepitch.serving.limits import RefusalError

DEFAULT_HOST, DEFAULT_PORT = "127.0.0.1", 8765
TOKEN_VARIABLE, PORT_VARIABLE = "EDGEPITCH_TOKEN", "EDGEPITCH_PORT"
#: A browser's WebSocket can set no header but its subprotocols. Unlike a query, they stay out of proxies' logs.
_TOKEN_PROTOCOL = "bearer."


def is_loopback(host: str) -> bool:
    """Whether a name or an address can mean only this machine."""
    address = _address(host)
    return address.is_loopback if address else host == "localhost" or host.endswith(".localhost")


def check_exposure(host: str, token: str | None, waived: bool) -> None:
    """Other machines may be served only with a token, or at the user's word."""
    if not (token or waived or is_loopback(host)):
        raise EdgepitchError(
            f"On {host}, other machines can reach the server. Set {TOKEN_VARIABLE} to a secret, such as the output of "
            "`openssl rand -hex 16`, or give --no-token to serve anyone."
        )


def offered_protocols(headers: Mapping[str, str]) -> list[str]:
    """The subprotocols in a WebSocket's request."""
    return headers.get("Sec-WebSocket-Protocol", "").replace(",", " ").split()


class Access:
    """Checks a request's headers. ``host`` is the address that the server listens on."""

    def __init__(self, host: str, token: str | None, origins: Iterable[str], hosts: Iterable[str]) -> None:
        self._token, self._is_exposed = _bytes(token or ""), not is_loopback(host)
        self._origins = {_checked_origin(origin) for origin in origins}
        own_name = socket.gethostname().lower()
        self._hosts = {*map(_host_name, hosts), *([host.lower(), own_name, f"{own_name}.local"] * self._is_exposed)}

    def allows(self, origin: str) -> bool:
        """Whether a flag has let in the pages of this other origin."""
        return "*" in self._origins or origin.lower() in self._origins

    def check_sender(self, headers: Mapping[str, str]) -> None:
        """Any site that the user visits can send requests here, and can point a name of its own at this machine."""
        host, origin = headers.get("Host", "localhost"), headers.get("Origin")
        name = _host_name(host)
        if not (self._token or is_loopback(name) or name in self._hosts or (self._is_exposed and _address(name))):
            remedy = f"Set {TOKEN_VARIABLE}, or give --allow-host."
            raise RefusalError("host", 403, f"The server does not go by the name {name[:80]!r}. {remedy}")
        if origin is not None and origin.lower().partition("://")[2] != host.lower() and not self.allows(origin):
            raise RefusalError("origin", 403, f"Pages of {origin[:80]!r} may not use the server. Give --allow-origin.")

    def check_token(self, headers: Mapping[str, str]) -> None:
        """Where one is set."""
        scheme, _, credentials = headers.get("Authorization", "").partition(" ")
        given = [credentials.strip()] if scheme.lower() == "bearer" else []
        protocols = (name for name in offered_protocols(headers) if name.startswith(_TOKEN_PROTOCOL))
        given += [unquote(name[len(_TOKEN_PROTOCOL) :]) for name in protocols][:1]
        if self._token and not any(hmac.compare_digest(_bytes(each), self._token) for each in given):
            ways = f"the header 'Authorization: Bearer TOKEN', or the subprotocol '{_TOKEN_PROTOCOL}TOKEN'"
            raise RefusalError("token", 401, f"The token is missing or wrong. Send {ways}.")


def _bytes(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def _host_name(host: str) -> str:
    """Without any port."""
    try:
        return "" if "@" in host else (urlsplit(f"//{host}").hostname or "").rstrip(".")
    except ValueError:
        return ""


def _checked_origin(origin: str) -> str:
    scheme, _, place = origin.lower().rstrip("/").partition("://")
    if origin != "*" and (not place or "/" in place):
        raise EdgepitchError(f"{origin!r} is not an origin. Give a scheme and a host, such as https://example.org.")
    return f"{scheme}://{place}" if place else origin
