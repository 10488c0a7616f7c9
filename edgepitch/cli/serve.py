"""``edgepitch serve``."""

from __future__ import annotations

import logging
import math
import os
from typing import List, Optional

import typer

from edgepitch.cli import tracking_options as shared
from edgepitch.errors import EdgepitchError, require
from edgepitch.serving.access import DEFAULT_HOST, DEFAULT_PORT, PORT_VARIABLE, TOKEN_VARIABLE, Access, check_exposure
from edgepitch.serving.limits import Limits
from edgepitch.tracking.tracker import Tracker


def command(
    device: Optional[str] = typer.Argument(None, help="For --microphone: a device's number, or part of its name."),
    host: str = typer.Option(DEFAULT_HOST, help=f"The address to listen on. Any but loopback wants {TOKEN_VARIABLE}."),
    port: int = typer.Option(DEFAULT_PORT, min=0, max=65535, envvar=PORT_VARIABLE, help="0 takes any that is free."),
    microphone: bool = typer.Option(False, "--microphone", help="Broadcast the pitch of this machine's input."),
    no_token: bool = typer.Option(False, "--no-token", help="Serve other machines although no token is set."),
    allow_origin: List[str] = typer.Option([], help="Let in the pages of this origin, or *; repeat for more."),
    allow_host: List[str] = typer.Option([], help="With no token, also go by this name; repeat for more."),
    max_clients: int = typer.Option(Limits.clients, help="WebSockets at once."),
    max_upload_mib: float = typer.Option(Limits.upload_mib, help="The size of an upload."),
    max_minutes: float = typer.Option(Limits.minutes, help="The duration of an upload."),
    max_idle: float = typer.Option(Limits.idle_seconds, help="Seconds for which a client may send nothing."),
    model: Optional[str] = shared.MODEL,
    backend: str = shared.BACKEND,
    threads: Optional[int] = shared.THREADS,
    lock_clocks: bool = shared.LOCK_CLOCKS,
) -> None:
    """Give pitch to other programs over HTTP and WebSocket, until Ctrl-C."""
    for name, value in locals().copy().items():
        if name.startswith("max_") and not 0 < value < math.inf:
            raise EdgepitchError(f"--{name.replace('_', '-')} is {value:g}. Give a number above 0.")
    if device is not None and not microphone:
        raise EdgepitchError(f"{device!r} is not an option. Give a model with --model, or a device after --microphone.")
    token = os.environ.get(TOKEN_VARIABLE, "").strip()
    check_exposure(host, token, no_token)
    access = Access(host, token, allow_origin, allow_host)
    for module in ("aiohttp", "prometheus_client"):
        require(module, "serve")
    from edgepitch.serving import server

    logging.basicConfig(format="%(asctime)s %(message)s", datefmt="%Y-%m-%d %H:%M:%S")
    logging.getLogger("edgepitch.serving").setLevel(logging.INFO)
    limits = Limits(max_clients, max_upload_mib, max_minutes, max_idle)
    with server.listen(host, port) as listener, shared.clocks(lock_clocks), Tracker(model, backend, threads) as tracker:
        server.run(tracker, listener, access, limits, [shared.microphone_named(device)] * microphone)
