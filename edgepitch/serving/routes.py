"""What each route does, and the checks and the log line that they share."""

from __future__ import annotations

import asyncio
import contextlib
import functools
import logging
import time
import warnings
import weakref
from pathlib import Path
from typing import Any, Awaitable, Callable, Iterator

from aiohttp import WSCloseCode, web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from edgepitch._version import __version__
from edgepitch.errors import EdgepitchError
from edgepitch.serving.access import Access
from edgepitch.serving.broadcast import Broadcast
from edgepitch.serving.client import STOPPING, Client
from edgepitch.serving.limits import Limits, RefusalError
from edgepitch.serving.live_stream import LiveStream
from edgepitch.serving.metrics import Metrics
from edgepitch.serving.pool import StreamPool
from edgepitch.serving.queries import STREAM_KEYS, TRACK_KEYS, parse_query
from edgepitch.serving.uploads import WARNING_HEADER, Uploads
from edgepitch.tracking.tracker import Tracker, arguments_of, backend_of, describe

_LOG = logging.getLogger(__name__)
_PAGE = Path(__file__).with_name("page")
_MEDIA_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_PAGE_HEADERS = {
    "Cache-Control": "no-cache",
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
}
_PREFLIGHT_HEADERS = {
    "Access-Control-Allow-Methods": "GET, POST",
    "Access-Control-Allow-Headers": "Authorization, Content-Type",
}
_ADVICE = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": "1"}}


class Routes:
    """One model's server, within a running event loop."""

    def __init__(self, tracker: Tracker, access: Access, limits: Limits, metrics: Metrics) -> None:
        self._tracker, self._access, self._limits, self._metrics = tracker, access, limits, metrics
        self.pool = StreamPool(backend_of(tracker), metrics)
        self.uploads = Uploads({**arguments_of(tracker), "threads": 1}, limits)
        self.broadcast: Broadcast | None = None
        #: Done once the server is to stop.
        self.stopping: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        #: The requests in hand, and the transports that have ever made one.
        self.requests = 0
        self.heard_from: weakref.WeakSet[Any] = weakref.WeakSet()
        self._clients = 0
        metrics.clients.set_function(lambda: self._clients)

    def stop(self) -> None:
        """Have every request finish what it has in hand."""
        if not self.stopping.done():
            self.stopping.set_result(None)

    def application(self) -> web.Application:
        """For aiohttp to run."""
        application = web.Application(middlewares=[self._guarded])
        application.on_response_prepare.append(self._share_with_origin)
        routes: list[tuple[Any, str, Any]] = [
            (web.get, "/v1/stream", self._stream),
            (web.get, "/v1/microphone", self._microphone),
            (web.post, "/v1/track", self._track),
            (web.get, "/v1/info", self._info),
            (web.get, "/health", self._health),
            (web.get, "/metrics", self._prometheus),
        ]
        for file in _PAGE.iterdir():
            path = "/" if file.name == "index.html" else f"/{file.name}"
            routes.append((web.get, path, functools.partial(_page_file, file)))
        application.add_routes([method(path, handler) for method, path, handler in routes])
        return application

    @web.middleware
    async def _guarded(self, request: web.Request, handler: Callable[..., Awaitable[Any]]) -> web.StreamResponse:
        self.heard_from.update(filter(None, [request.transport]))
        self.requests += 1
        is_api, started, outcome = request.path.startswith("/v1/"), time.monotonic(), "left"
        try:
            self._access.check_sender(request.headers)
            if request.method == "OPTIONS":
                outcome = "asked"
                return web.Response(status=204, headers=_PREFLIGHT_HEADERS)
            if is_api:
                self._access.check_token(request.headers)
            if self.stopping.done():
                raise RefusalError("stopping", 503, STOPPING)
            if unrouted := request.match_info.http_exception:
                routes = "POST /v1/track, or the WebSockets /v1/stream and /v1/microphone"
                raise RefusalError(
                    "route", unrouted.status, f"There is no such route for {request.method}. Use {routes}."
                )
            result = await handler(request)
            if not isinstance(result, Client):
                outcome = "served"
                return result
            outcome = self._refused(result.refusal) if result.refusal else "served"
            return result.socket
        except EdgepitchError as error:
            refusal = RefusalError.of(error)
            outcome = self._refused(refusal)
            return web.json_response({"error": str(error)}, status=refusal.status, headers=_ADVICE.get(refusal.status))
        except ConnectionError:
            return web.Response(status=400)  # which nobody is there to read
        finally:
            self.requests -= 1
            # Only a known route is named, since anything else that a client wrote might be its token.
            route = getattr(request.match_info.route.resource, "canonical", None)
            if (is_api and route) or outcome.startswith("refused"):
                _LOG.info("%s %s, %.1f s: %s", request.remote, route or "-", time.monotonic() - started, outcome)

    def _refused(self, refusal: RefusalError) -> str:
        self._metrics.refusals.labels(refusal.reason).inc()
        return f"refused ({refusal.reason}). {ascii(str(refusal))[1:-1]}"  # a browser never shows the reason

    async def _share_with_origin(self, request: web.Request, response: web.StreamResponse) -> None:
        if (origin := request.headers.get("Origin")) and self._access.allows(origin):
            shared = {"Access-Control-Allow-Origin": origin, "Access-Control-Expose-Headers": WARNING_HEADER}
            response.headers.update({**shared, "Vary": "Origin"})

    @contextlib.contextmanager
    def _admitted(self, request: web.Request) -> Iterator[Client]:
        if self._clients >= self._limits.clients:
            remedy = "Try again later, or raise --max-clients."
            raise RefusalError("clients", 503, f"The server has {self._clients} clients, which is its limit. {remedy}")
        client = Client(request)
        self._clients += 1
        try:
            yield client
        finally:
            self._clients -= 1
            client.drop()

    async def _converse(self, client: Client, serve: Callable[[], Awaitable[None]]) -> Client:
        try:
            await client.open()
            await serve()
        except (ConnectionError, asyncio.CancelledError):  # aiohttp cancels a handler whose client has gone
            pass
        except EdgepitchError as error:
            await client.refuse(error)
        except Exception as error:
            _LOG.exception("A stream failed.")
            await client.close(WSCloseCode.INTERNAL_ERROR, f"The server failed ({error}). See its log.")
        return client

    async def _stream(self, request: web.Request) -> Client:
        query = _query(request, STREAM_KEYS)
        with self._admitted(request) as client, contextlib.ExitStack() as stack:
            live, idle_seconds = LiveStream(client, query), self._limits.idle_seconds
            with warnings.catch_warnings(record=True) as caught:  # such as of a bound, which is the client's concern
                warnings.simplefilter("always")
                stream = stack.enter_context(self.pool.stream(live.source))
            live.warnings += dict.fromkeys(str(each.message) for each in caught)
            return await self._converse(client, lambda: live.serve(stream, idle_seconds, self.stopping))

    async def _microphone(self, request: web.Request) -> Client:
        _query(request, {})
        if not (broadcast := self.broadcast):
            raise RefusalError("input", 404, "The server has no microphone open. Start it with --microphone.")
        with self._admitted(request) as client:
            return await self._converse(client, lambda: broadcast.serve(client, self.stopping))

    async def _track(self, request: web.Request) -> web.StreamResponse:
        response = await self.uploads.serve(request, _query(request, TRACK_KEYS))
        self._metrics.uploads.inc()
        return response

    async def _info(self, request: web.Request) -> web.Response:
        _query(request, {})
        model = describe(self._tracker)
        return web.json_response({"edgepitch": __version__, "model": model, "microphone": self.broadcast is not None})

    async def _health(self, request: web.Request) -> web.Response:
        return web.json_response({"status": "ready"})

    async def _prometheus(self, request: web.Request) -> web.Response:
        return web.Response(body=generate_latest(self._metrics.registry), headers={"Content-Type": CONTENT_TYPE_LATEST})


def _query(request: web.Request, keys: dict[str, Any]) -> dict[str, Any]:
    return parse_query(list(request.query.items()), keys)


async def _page_file(file: Path, request: web.Request) -> web.Response:
    return web.Response(text=file.read_text("utf-8"), content_type=_MEDIA_TYPES[file.suffix], headers=_PAGE_HEADERS)
