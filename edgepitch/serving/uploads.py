"""``/v1/track``: a recording in, a track out."""

from __future__ import annotations

import asyncio
import contextlib
import dataclasses
import json
import sys
import tempfile
from asyncio.subprocess import PIPE, Process
from pathlib import Path
from typing import Any, Awaitable, TypeVar

from aiohttp import web

from edgepitch.errors import EdgepitchError, unknown
from edgepitch.outputs.formats import FORMATS
from edgepitch.serving.limits import MIB, UPLOADS_AT_ONCE, Limits, RefusalError
from edgepitch.tracking.options import Options

WARNING_HEADER = "Edgepitch-Warning"
#: So that a short upload need not wait for a long one.
_WORKERS = 2
_PIECE_BYTES = 1 << 18
_Result = TypeVar("_Result")


class Uploads:
    """``tracker_arguments`` open the server's model again, in a worker that starts when it is first needed."""

    def __init__(self, tracker_arguments: dict[str, Any], limits: Limits) -> None:
        self._arguments, self._limits = json.dumps(tracker_arguments), limits
        self._idle_workers: list[Process] = []
        self._turns, self._in_hand = asyncio.Semaphore(_WORKERS), 0

    async def serve(self, request: web.Request, query: dict[str, Any]) -> web.StreamResponse:
        """Receive, track and answer."""
        name, options = query.get("format", "json").lower(), dataclasses.asdict(Options.among(query))
        if name not in FORMATS:
            raise unknown("format", name, FORMATS)
        if request.content_type.startswith("multipart/"):
            raise EdgepitchError("The body is a form. Send the file itself, as `curl --data-binary @FILE` does.")
        self._check_size(request.content_length or 0)
        if self._in_hand >= UPLOADS_AT_ONCE:
            raise RefusalError("uploads", 503, f"{UPLOADS_AT_ONCE} uploads are in hand. Try again shortly.")
        folder = tempfile.TemporaryDirectory(prefix="edgepitch-")
        source, target = Path(folder.name, "audio"), Path(folder.name, "result")
        self._in_hand += 1
        try:
            await self._receive(request, source)
            job = {"source": str(source), "target": str(target), "format": name, "options": options}
            async with self._turns:
                warnings = await self._in_a_worker({**job, "minutes": self._limits.minutes})
            headers = [(WARNING_HEADER, ascii(warning)[1:-1]) for warning in warnings]
            return await self._answer(request, target, [("Content-Type", FORMATS[name].media_type), *headers])
        finally:
            self._in_hand -= 1
            asyncio.get_running_loop().run_in_executor(None, folder.cleanup)  # a large file is slow to remove

    async def close(self) -> None:
        """End the workers."""
        await asyncio.gather(*map(_kill, self._idle_workers))

    def _check_size(self, size: int) -> None:
        if size > self._limits.upload_mib * MIB:
            remedy = "Compress it as FLAC, send it in parts, or raise --max-upload-mib."
            raise RefusalError("size", 413, f"The upload is over {self._limits.upload_mib:g} MiB. {remedy}")

    async def _promptly(self, transfer: Awaitable[_Result]) -> _Result:
        try:
            return await asyncio.wait_for(transfer, self._limits.idle_seconds)
        except asyncio.TimeoutError:
            raise RefusalError("idle", 408, f"Nothing came for {self._limits.idle_seconds:g} s. Try again.") from None

    async def _receive(self, request: web.Request, path: Path) -> None:
        with path.open("wb", buffering=0) as file:
            while piece := await self._promptly(request.content.readany()):
                self._check_size(file.tell() + len(piece))
                try:
                    while piece:
                        piece = piece[file.write(piece) :]
                except OSError as error:
                    problem = f"The server cannot store the upload: {error.strerror}."
                    raise RefusalError("disk", 507, f"{problem} Free some space, or set its TMPDIR.") from error

    async def _in_a_worker(self, job: dict[str, Any]) -> list[str]:
        """The job's warnings. A worker whose client has left is stopped."""
        worker = await self._worker()
        assert worker.stdin and worker.stdout
        try:
            worker.stdin.write(json.dumps(job).encode() + b"\n")
            if not (line := await worker.stdout.readline()):
                raise RefusalError("crash", 500, "Tracking the upload failed. Convert it to WAV, and try again.")
        except BaseException:
            await _kill(worker)
            raise
        self._idle_workers.append(worker)
        answer = json.loads(line)
        if "refusal" in answer:
            raise RefusalError(*answer["refusal"])
        return answer["warnings"]

    async def _worker(self) -> Process:
        while self._idle_workers:
            if (worker := self._idle_workers.pop()).returncode is None:
                return worker
        command = [sys.executable, "-m", f"{__package__}.upload_worker", self._arguments]
        return await asyncio.create_subprocess_exec(*command, stdin=PIPE, stdout=PIPE)

    async def _answer(self, request: web.Request, path: Path, headers: list[tuple[str, str]]) -> web.StreamResponse:
        response = web.StreamResponse(headers=headers)
        response.content_length = path.stat().st_size
        await response.prepare(request)
        try:
            with path.open("rb") as file:
                while piece := file.read(_PIECE_BYTES):
                    await self._promptly(response.write(piece))
        except RefusalError:  # too late for another answer
            if request.transport:
                request.transport.abort()
        return response


async def _kill(worker: Process) -> None:
    with contextlib.suppress(ProcessLookupError):
        worker.kill()
    await worker.wait()
