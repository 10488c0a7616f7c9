"""A real server in its own process, and clients that share no code with it."""

import contextlib
import json
import os
import re
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.request
from pathlib import Path

import numpy as np
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

PROJECT = Path(__file__).parents[2]
COLUMNS = ("time", "frequency", "confidence", "voiced")
PATIENCE = 120
MICROPHONE = """
import os, sys, threading, time, types, numpy, edgepitch.audio.microphone, edgepitch.cli
from tests.tracking.microphone import PortAudioError, SimulatedSoundDevice

class Unpluggable(SimulatedSoundDevice):
    def _initialize(self):
        self.is_listed = os.path.exists(os.environ["PLUG"])

    def _terminate(self):
        pass

    def query_devices(self, device=None, kind=None):
        if kind and not self.is_listed:
            raise PortAudioError("Error querying device -1")
        return super().query_devices(device, kind)

    def __enter__(self):
        self.recording = True
        threading.Thread(target=self.play, daemon=True).start()

    def play(self):
        while self.recording and os.path.exists(os.environ["PLUG"]):
            self._callback(self._samples[:, None], self._size, None, types.SimpleNamespace(input_overflow=False))
            time.sleep(0.01)

tone = sum(numpy.sin(2 * numpy.pi * k * numpy.arange(480) / 160) / (5 * k) for k in range(1, 6)).astype("f4")
patch = types.SimpleNamespace(setitem=lambda table, key, it: table.update({key: it}), setattr=lambda *_: None)
Unpluggable(patch, tone, 48000)._initialize()
edgepitch.audio.microphone._PATIENCE_SECONDS = 1
edgepitch.cli.main()
"""
WITH_A_MICROPHONE = (sys.executable, "-c", MICROPHONE)


class Server:
    def __init__(self, process):
        self.process, self.lines = process, []
        for line in process.stderr:
            self.lines.append(line)
            if found := re.search(r"Serving .* at http://\S+:(\d+)/", line):
                break
        else:
            raise AssertionError("".join(self.lines))
        self.port = int(found.group(1))
        self.address = f"http://127.0.0.1:{self.port}"
        self.reader = threading.Thread(target=lambda: [*map(self.lines.append, process.stderr)])
        self.reader.start()

    @property
    def log(self):
        return "".join(self.lines)

    def socket(self, route="/v1/stream", **options):
        return connect(f"ws://127.0.0.1:{self.port}{route}", proxy=None, open_timeout=PATIENCE, **options)

    def request(self, route, body=None, method=None, **headers):
        """The status, the body and the headers."""
        request = urllib.request.Request(self.address + route, body, headers, method=method)
        try:
            response = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=PATIENCE)
        except urllib.error.HTTPError as error:
            response = error
        with response:
            return response.status, response.read(), response.headers

    def metric(self, name):
        found = re.search(rf"^{re.escape(name)} (\S+)$", self.request("/metrics")[1].decode(), re.MULTILINE)
        return float(found.group(1)) if found else 0

    def stop(self):
        self.process.terminate()
        status = self.process.wait(PATIENCE)
        self.reader.join()
        return status


@contextlib.contextmanager
def serving(*arguments, command=(sys.executable, "-m", "edgepitch"), env=None, folder=PROJECT, port=0, **variables):
    """Leaving fails if the log has a traceback."""
    environment = {**(env or os.environ), "EDGEPITCH_TOKEN": "", **variables}
    words = [*map(str, (*command, "serve", "--port", port, *arguments))]
    with subprocess.Popen(words, env=environment, stderr=subprocess.PIPE, text=True, cwd=folder) as process:
        try:
            server = Server(process)
            yield server
            server.stop()
        finally:
            process.kill()
    assert "Traceback" not in server.log and "Warning" not in server.log, server.log


def eventually(holds):
    deadline = time.monotonic() + PATIENCE
    while not holds():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def remaining(socket):
    """Every message until the socket closes."""
    messages = []
    with contextlib.suppress(ConnectionClosed):
        while True:
            messages.append(json.loads(socket.recv(PATIENCE)))
    return messages


def joined(messages):
    return {name: np.array([value for message in messages for value in message.get(name, ())]) for name in COLUMNS}


def streamed(server, query, pieces):
    with server.socket(f"/v1/stream?{query}", max_queue=None) as socket:
        for piece in pieces:
            socket.send(piece)
        socket.send("end")
        messages = remaining(socket)
        assert socket.close_code == 1000, messages[-1:]
    return joined(messages)


def assert_frames_of(frames, track, cents=0.5):
    np.testing.assert_allclose(frames["time"], track.time, atol=1e-6)
    np.testing.assert_allclose(frames["confidence"], track.confidence, atol=cents / 100)
    assert np.mean(frames["voiced"] == track.voiced) > 0.995 and track.voiced.any()
    assert np.abs(1200 * np.log2(frames["frequency"] / track.frequency))[track.voiced].max() < cents


def pcm(samples):
    return (32767 * samples).astype("<i2")
