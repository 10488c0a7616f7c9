"""``edgepitch serve`` on one core, under real clients on another, each sending 20 ms of speech every 20 ms.

    python benchmarks/server_load.py RECORDINGS [--clients 100 200 300]

The delay runs from the moment that a message was due to the arrival of its frames, so it includes the clients' own
lateness. Writes results/server.json. Run it on an idle Linux machine with two cores or more.
"""

from __future__ import annotations

import argparse
import asyncio
import contextlib
import gc
import os
import re
import subprocess
import sys
import tempfile
import time
from datetime import date
from pathlib import Path
from typing import Iterator

import aiohttp
import numpy as np
import soundfile
from speed_cases import RATE, looped

import edgepitch
from edgepitch.reporting.machine import processor_name
from edgepitch.stored import write_stored

FORMAT_VERSION = 1
RESULTS = Path(__file__).parent / "results" / "server.json"
PERIOD, SECONDS, WARM_UP_SECONDS, CONNECTIONS = 0.02, 10, 1, 10_000
#: The model's delay, in messages: the first frames answer the second.
LAG = 1


@contextlib.contextmanager
def server(core: int) -> Iterator[tuple[int, str]]:
    command = ["taskset", "-c", str(core), sys.executable, "-m", "edgepitch", "serve", "--port", "0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        address = re.search(r"http://\S+", process.stderr.readline()).group()
        with subprocess.Popen(["cat"], stdin=process.stderr, stdout=subprocess.DEVNULL):
            try:
                yield process.pid, address
            finally:
                process.terminate()


def cpu_seconds(pid: int) -> float:
    return sum(map(int, Path(f"/proc/{pid}/stat").read_text().split()[13:15])) / os.sysconf("SC_CLK_TCK")


def megabytes(pid: int) -> float:
    return round(int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6, 1)


async def paced(session: aiohttp.ClientSession, messages: list[bytes], count: int) -> list[float]:
    """The delay of every message. The clients' phases are spread over the period."""
    sockets = [await session.ws_connect(f"/v1/stream?sample_rate={RATE}") for _ in range(count)]
    start, turns, delays = time.monotonic() + 0.1, round(SECONDS / PERIOD), []

    async def listen(client: int) -> None:
        turn = LAG
        while turn < turns:  # a busy server answers several messages at once
            first, turn = turn, turn + (await sockets[client].receive_str()).partition("]")[0].count(",") // 2 + 1
            late = time.monotonic() - start - client / count * PERIOD
            delays.extend(late - each * PERIOD for each in range(first, turn) if each * PERIOD > WARM_UP_SECONDS)

    listening = asyncio.gather(*map(listen, range(count)))
    for turn in range(turns):
        for client, socket in enumerate(sockets):
            if (early := start + (turn + client / count) * PERIOD - time.monotonic()) > 0:
                await asyncio.sleep(early)
            await socket.send_bytes(messages[(turn + 37 * client) % len(messages)])
        await asyncio.sleep(0)
    await listening
    await asyncio.gather(*(socket.close() for socket in sockets))
    return delays


def bare_share(pcm: np.ndarray, count: int) -> float:
    """The share of a core that a group of as many streams takes, with no server around it."""
    group = edgepitch.Tracker(threads=1).streams(count, RATE)
    rows = [pcm[(turn + 37 * np.arange(count)) % len(pcm)] for turn in range(100)]
    start = time.process_time()
    for chunk in rows:
        group.push(chunk)
    return (time.process_time() - start) / (len(rows) * PERIOD)


async def measure(pid: int, address: str, pcm: np.ndarray, counts: list[int]) -> dict:
    messages, recording, results = [row.tobytes() for row in pcm], tempfile.NamedTemporaryFile(), {}  # noqa: SIM115
    soundfile.write(recording.name, np.resize(pcm, 1800 * RATE), RATE, format="wav")
    async with aiohttp.ClientSession(address.rstrip("/"), connector=aiohttp.TCPConnector(limit=0)) as session:

        async def upload() -> None:
            await asyncio.sleep(2 * WARM_UP_SECONDS)
            send = ["curl", "-sSf", "-o", os.devnull, "-X", "POST", "-T", recording.name, f"{address}v1/track"]
            assert not await (await asyncio.create_subprocess_exec(*send)).wait()

        for count, others in [*((count, ()) for count in counts), (counts[0], (upload,))]:
            before, name = cpu_seconds(pid), f"{count} clients" + " and an upload of 30 minutes" * len(others)
            delays, *_ = await asyncio.gather(paced(session, messages, count), *(other() for other in others))
            p50, p99 = np.round(1000 * np.percentile(delays, [50, 99]), 1).tolist()
            shares = {"core": (cpu_seconds(pid) - before) / SECONDS, "bare_group": bare_share(pcm, count)}
            results[name] = {"p50_ms": p50, "p99_ms": p99, **{key: round(share, 2) for key, share in shares.items()}}
            print(name, results[name], flush=True)

        memory = results["megabytes_after_connections"] = {}
        for done in range(1, CONNECTIONS + 1):
            async with session.ws_connect(f"/v1/stream?sample_rate={(RATE, 44100)[done % 2]}") as socket:
                await socket.send_bytes(b"".join(messages[:10]))
                await socket.receive()
            if done in (CONNECTIONS // 10, CONNECTIONS // 2, CONNECTIONS):
                memory[str(done)] = megabytes(pid)
        print("megabytes after so many connections", memory)
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("recordings", type=Path, help="a folder of real speech or music")
    parser.add_argument("--clients", type=int, nargs="+", default=[200, 300, 400, 500])
    options = parser.parse_args()
    pcm = (32767 * looped(options.recordings, 30)).astype("<i2").reshape(-1, round(PERIOD * RATE))
    first, second, *_ = sorted(os.sched_getaffinity(0))
    with server(first) as (pid, address):
        os.sched_setaffinity(0, [second])
        gc.disable()  # the clients' pauses would count against the server
        results = asyncio.run(measure(pid, address, pcm, options.clients))
    write_stored(RESULTS, FORMAT_VERSION, {"created": str(date.today()), "processor": processor_name(), **results})


if __name__ == "__main__":
    main()
