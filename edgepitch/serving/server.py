"""The server's life: taking its port, running, and stopping cleanly."""

from __future__ import annotations

import asyncio
import contextlib
import errno
import gc
import logging
import os
import resource
import signal
import socket
import time
from typing import Any

from aiohttp import web
from aiohttp.http import HttpProcessingError

from edgepitch import jetson
from edgepitch.errors import EdgepitchError
from edgepitch.serving.access import Access
from edgepitch.serving.broadcast import Broadcast
from edgepitch.serving.limits import Limits
from edgepitch.serving.metrics import Metrics
from edgepitch.serving.routes import Routes
from edgepitch.tracking.tracker import Tracker, describe

_LOG = logging.getLogger(__name__)
#: Docker kills what has not stopped after 10 s.
_GRACE_SECONDS = 6
_BACKLOG = 1024
#: How long a connection may stay open with no request.
_KEEP_ALIVE_SECONDS = 30


def listen(host: str, port: int) -> socket.socket:
    """Take the port, before the minutes that an engine's build may need."""
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise EdgepitchError(f"Port {port} is in use. Stop what holds it, or choose another with --port.") from None
        reason = os.strerror(error.errno) if error.errno and error.errno > 0 else "there is no such name"
        raise EdgepitchError(f"Cannot listen on {host}, port {port}: {reason}. Check --host and --port.") from None


def run(
    tracker: Tracker, listener: socket.socket, access: Access, limits: Limits, microphone: list[int | str | None]
) -> None:
    """Serve until a signal to stop. ``microphone`` holds the device to broadcast, or nothing."""
    _allow_open_files()
    # aiohttp would log a malformed request's bytes, which may hold a token.
    logging.getLogger("aiohttp.server").addFilter(
        lambda record: not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))
    )
    with jetson.PowerMonitor() if jetson.identify() else contextlib.nullcontext() as power:
        asyncio.run(_serve(tracker, listener, access, limits, Metrics(power), microphone))


async def _serve(
    tracker: Tracker,
    listener: socket.socket,
    access: Access,
    limits: Limits,
    metrics: Metrics,
    microphone: list[int | str | None],
) -> None:
    routes, patience = Routes(tracker, access, limits, metrics), min(_KEEP_ALIVE_SECONDS, limits.idle_seconds)
    stopping, tasks = routes.stopping, []
    for device in microphone:
        routes.broadcast = Broadcast(device, routes.pool, tracker.description.framing.sample_rate)
        tasks.append(routes.broadcast.run(stopping))
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) != signal.SIG_IGN:
            asyncio.get_running_loop().add_signal_handler(number, routes.stop)
    settings: dict[str, Any] = {"access_log": None, "auto_decompress": False, "keepalive_timeout": patience}
    runner = web.AppRunner(routes.application(), handler_cancellation=True, shutdown_timeout=0.5, **settings)
    await runner.setup()
    try:
        site = web.SockSite(runner, listener, backlog=_BACKLOG)
        await site.start()
        gc.freeze()  # a full collection would otherwise pause every client, to look through all that was imported
        _LOG.info("Serving %s at %s/", describe(tracker), site.name.rstrip("/"))
        await asyncio.gather(*tasks, _drop_mute_connections(runner, routes, patience), _drain(site, routes))
    finally:
        await runner.cleanup()
        await routes.uploads.close()


async def _drain(site: web.BaseSite, routes: Routes) -> None:
    """Once told to stop, take no more connections and let the requests in hand finish."""
    await asyncio.shield(routes.stopping)
    _LOG.info("Stopping.")
    await site.stop()
    deadline = time.monotonic() + _GRACE_SECONDS
    while routes.requests and time.monotonic() < deadline:
        await asyncio.sleep(0.01)


async def _drop_mute_connections(runner: web.AppRunner, routes: Routes, patience: float) -> None:
    """aiohttp times a connection out only after its first request."""
    assert runner.server
    mute: set[Any] = set()
    while not routes.stopping.done():
        earlier, mute = mute, {each for each in runner.server.connections if each.transport not in routes.heard_from}
        for connection in earlier & mute:
            connection.force_close()
        await asyncio.wait([routes.stopping], timeout=patience)


def _allow_open_files() -> None:
    """The usual soft limit of 1024 is below what the clients may need."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
