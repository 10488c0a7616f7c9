"""The measurements themselves. RTF is the time to load, predict and decode, over the audio's duration."""

from __future__ import annotations

import contextlib
import itertools
import statistics
import time
from typing import Any, Callable, Iterator, Sequence

import numpy as np

from edgepitch.audio import read_audio, resample
from edgepitch.baselines import Contour
from edgepitch.benchmarking.results import STAGES, Latency, Power, Streams
from edgepitch.benchmarking.workload import Clip
from edgepitch.evaluation.metrics import align, raw_pitch_accuracy
from edgepitch.inference.stopwatch import Stopwatch
from edgepitch.jetson import PowerMonitor
from edgepitch.tracking.options import Options
from edgepitch.tracking.recordings import track_recording
from edgepitch.tracking.tracker import Tracker, backend_of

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
    track = track_recording(backend_of(tracker), clip.path, None, Options(channel=clip.channel), stopwatch)
    return Contour(track.time, track.frequency, track.voiced)


def with_function(track: Callable[[np.ndarray], Contour], rate: int, clip: Clip, stopwatch: Stopwatch) -> Contour:
    """Track a clip with a function of whole recordings at this rate, timing each stage."""
    loaded = stopwatch.timed("load", (resample(*read_audio(c.path, channel=c.channel), rate) for c in [clip]))
    (contour,) = stopwatch.timed("network", map(track, loaded))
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
    """Time pushes from samples in to pitch out, copies to and from a GPU included."""
    stream = tracker.stream(tracker.description.framing.sample_rate)
    pushes = _pushes(lambda chunk: len(stream.push(chunk)), itertools.cycle(_chunks(tracker, clip)))
    _warm_up(pushes)
    return _latency(_enough(pushes), stream.latency)


def time_streams(tracker: Tracker, clip: Clip, count: int, monitor: PowerMonitor | None) -> Streams:
    """The same for a group, in which each stream is at another place in the clip."""
    rate, chunks = tracker.description.framing.sample_rate, _chunks(tracker, clip)
    group, starts = tracker.streams(count, rate), np.arange(count) * len(chunks) // count
    rows = (chunks[(starts + step) % len(chunks)] for step in itertools.count())
    pushes = _pushes(lambda chunk: len(group.push(chunk)[0]), rows)
    _warm_up(pushes)
    with monitor.window() if monitor else contextlib.nullcontext() as reading:
        timed = _enough(pushes, SHORTEST_RUN_SECONDS)
    carried = count * len(timed) * chunks.shape[1] / rate / sum(seconds for seconds, _ in timed)
    joules = None if reading is None or reading.watts is None else reading.watts / carried
    return Streams(count, _latency(timed, group.latency), carried, joules)


def _chunks(tracker: Tracker, clip: Clip) -> np.ndarray:
    rate = tracker.description.framing.sample_rate
    samples = resample(*read_audio(clip.path, channel=clip.channel), rate)
    size = round(rate * LIVE_CHUNK_SECONDS)
    return np.resize(samples, (len(samples) // size + 1, size))


def _pushes(push: Callable[[np.ndarray], int], chunks: Iterator[np.ndarray]) -> Iterator[tuple[float, int]]:
    """The seconds that each push took, and the frames that it gave."""
    for chunk in chunks:
        start = time.perf_counter()
        frames = push(chunk)
        yield time.perf_counter() - start, frames


def _warm_up(pushes: Iterator[tuple[float, int]]) -> None:
    for _ in range(_LIVE_WARM_UP_CALLS):
        next(frames for _, frames in pushes if frames)


def _enough(pushes: Iterator[tuple[float, int]], shortest: float = 0.0) -> list[tuple[float, int]]:
    timed, calls, spent = [], 0, 0.0
    for seconds, frames in pushes:
        timed.append((seconds, frames))
        calls, spent = calls + bool(frames), spent + seconds
        if frames and ((calls >= LIVE_CALLS and spent >= shortest) or spent > LONGEST_LIVE_SECONDS):
            break
    return timed


def _latency(timed: list[tuple[float, int]], delay: float) -> Latency:
    """Pushes that yield no frame do no inference, and would flatter the percentiles, so they are left out."""
    calls = [1000 * seconds for seconds, frames in timed if frames]
    p50, p99 = map(float, np.percentile(calls, [50, 99]))
    return Latency(p50, p99 if len(calls) >= _CALLS_FOR_P99 else None, len(calls), 1000 * delay)
