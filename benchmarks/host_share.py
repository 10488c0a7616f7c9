"""The host's time on the GPU path when the network costs nothing: the plain graph beside the standalone file.

    python benchmarks/host_share.py

This bounds what any GPU can gain. It runs on the tests' stand-in for CUDA and TensorRT, so it needs a checkout and the
onnx package, and it says nothing of a real driver's own time.
"""

from __future__ import annotations

import contextlib
import functools
import json
import os
import shutil
import sys
import tempfile
import time
from pathlib import Path
from typing import Callable
from unittest import mock

import numpy as np

import edgepitch
from edgepitch.model_files.names import bundled_model
from edgepitch.synthesis import varied_audio

RATE = 16_000
CHUNK = RATE // 100
SECONDS = 8
ROUNDS = 21


def host_share(audio: np.ndarray | None = None) -> dict:
    """For 8 s at 16 kHz, as a file and in live chunks of 10 ms: each path's CPU time, and their ratio."""
    sys.path.insert(0, str(Path(__file__).parents[1]))
    from tests.simulated_gpu import simulated_gpu
    from tests.simulated_gpu.costless import costless

    audio = np.resize(varied_audio(SECONDS, RATE, 0).samples if audio is None else audio, SECONDS * RATE)
    chunks = list(audio.reshape(-1, CHUNK))
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        stack.enter_context(mock.patch.dict(os.environ, EDGEPITCH_CACHE=folder))
        stack.enter_context(simulated_gpu())
        # A copy has no standalone file beside it.
        models = shutil.copy(bundled_model("fp16"), folder), bundled_model("fp16")
        trackers = [stack.enter_context(edgepitch.Tracker(model, "tensorrt")) for model in models]
        cases = {
            "files": [functools.partial(tracker.track, audio, RATE) for tracker in trackers],
            "live": [functools.partial(_push_all, tracker.stream(RATE), chunks) for tracker in trackers],
        }
        for work in (*cases["files"], *cases["live"]):
            work()
        with costless():
            return {name: _compared(*paths) for name, paths in cases.items()}


def _push_all(stream: edgepitch.PitchStream, chunks: list[np.ndarray]) -> None:
    for chunk in chunks:
        stream.push(chunk)


def _compared(plain: Callable[[], object], standalone: Callable[[], object]) -> dict:
    seconds = np.array([[_cpu_seconds(work) for work in (plain, standalone)] for _ in range(1 + ROUNDS)])[1:]
    shares = seconds[:, 1] / seconds[:, 0]
    plain_ms, standalone_ms = np.round(1000 * np.median(seconds, axis=0), 2).tolist()
    return {
        "audio_seconds": SECONDS,
        "plain_ms": plain_ms,
        "standalone_ms": standalone_ms,
        "share": round(float(np.median(shares)), 3),
        "share_range": np.round([shares.min(), shares.max()], 3).tolist(),
    }


def _cpu_seconds(work: Callable[[], object]) -> float:
    start = time.thread_time()
    work()
    return time.thread_time() - start


if __name__ == "__main__":
    print(json.dumps(host_share(), indent=2))
