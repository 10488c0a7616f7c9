"""The measurements themselves. RTF is the time to load, predict and decode, over the audio's duration."""

from __future__ import annotations

import contextlib
import itertools
import statistics
import time
from typing import Any, Callable, Sequence

import numpy as np

from edgepitch.audio import read_audio, resample
from edgepitch.baselines import RATE, Baseline, Contour
from edgepitch.benchmarking.results import STAGES, Latency, Power
from edgepitch.benchmarking.workload import Clip
from edgepitch.evaluation.metrics import align, raw_pitch_accuracy
from edgepitch.inference.stopwatch import Stopwatch
from edgepitch.jetson import PowerMonitor
from edgepitch.tracking import Tracker
from edgepitch.tracking.options import Options

RUNS = 5
# A run repeats the audio for at least this long. That steadies a fast row, and gives the power sensor time to follow.
SHORTEST_RUN_SECONDS = 0.25

LIVE_CHUNK_SECONDS = 0.01
LIVE_CALLS, LONGEST_LIVE_SECONDS = 1000, 2.0
_LIVE_WARM_UP_CALLS = 5
_CALLS_FOR_P99 = 100

TrackClip = Callable[[Clip, Stopwatch], Contour]


def with_model(tracker: Tracker, clip: Clip, stopwatch: Stopwatch) -> Contour:
    """Track a clip with a model, timing each stage."""
    track = tracker._track(clip.path, None, Options(channel=clip.channel), stopwatch)
    return Contour(track.time, track.frequency, track.voiced)


def with_baseline(baseline: Baseline, clip: Clip, stopwatch: Stopwatch) -> Contour:
    """Track a clip with a DSP baseline, timing each stage."""
    loaded = stopwatch.timed("load", (resample(*read_audio(c.path, channel=c.channel), RATE) for c in [clip]))
    (contour,) = stopwatch.timed("network", (baseline(samples, RATE) for samples in loaded))
    return contour


def time_files(track: TrackClip, clips: Sequence[Clip], monitor: PowerMonitor | None) -> dict[str, Any]:
    """The measured fields of a ``Result``. The warm-up's output is the one that is scored."""
    scored = []
    for clip in clips:
        contour = track(clip, Stopwatch())
        if clip.recording:
            scored.append(align(clip.recording.load(), contour))
    stopwatch = Stopwatch()
    with monitor.window() if monitor else contextlib.nullcontext() as reading:
        elapsed, heard = zip(*(_run(track, clips, stopwatch) for _ in range(RUNS)))
    runs = [seconds / audio_seconds for seconds, audio_seconds in zip(elapsed, heard)]
    shares = [stopwatch.seconds[stage] / sum(elapsed) for stage in ("load", "front end", "network", "decode")]
    return {
        "rtf": statistics.mean(runs),
        "rtf_std": statistics.stdev(runs),
        "runs": runs,
        "stages": dict(zip(STAGES, [*shares, 1 - sum(shares)])),
        "rpa": raw_pitch_accuracy(scored),
        "power": None if reading is None else Power.of(reading, sum(heard)),
    }


def _run(track: TrackClip, clips: Sequence[Clip], stopwatch: Stopwatch) -> tuple[float, float]:
    """The seconds that a run took, and the seconds of audio that it covered."""
    start, heard = time.perf_counter(), 0.0
    while True:
        for clip in clips:
            track(clip, stopwatch)
            heard += clip.seconds
        if (elapsed := time.perf_counter() - start) >= SHORTEST_RUN_SECONDS:
            return elapsed, heard


def time_live(tracker: Tracker, clip: Clip) -> Latency:
    """Time pushes from samples in to pitch out, copies to and from a GPU included.

    Pushes that yield no frame do no inference, and would flatter the percentiles, so they are left out.
    """
    rate = tracker.description.framing.sample_rate
    samples = resample(*read_audio(clip.path, channel=clip.channel), rate)
    size = round(rate * LIVE_CHUNK_SECONDS)
    chunks = np.resize(samples, (len(samples) // size + 1, size))
    stream = tracker.stream(rate)
    calls: list[float] = []
    spent = 0.0
    for chunk in itertools.cycle(chunks):
        start = time.perf_counter()
        frames = stream.push(chunk)
        elapsed = time.perf_counter() - start
        if len(frames):
            calls.append(1000 * elapsed)
            spent += elapsed
        counted = len(calls) - _LIVE_WARM_UP_CALLS
        if counted >= LIVE_CALLS or (counted > 0 and spent > LONGEST_LIVE_SECONDS):
            break
    p50, p99 = map(float, np.percentile(calls[_LIVE_WARM_UP_CALLS:], [50, 99]))
    return Latency(p50, p99 if counted >= _CALLS_FOR_P99 else None, counted, 1000 * stream.latency)
