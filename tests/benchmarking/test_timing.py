"""The arithmetic of the protocol, on a clock that moves only when a test moves it."""

import contextlib
import time
from types import SimpleNamespace

import numpy as np
import pytest

from edgepitch.benchmarking import timing
from edgepitch.benchmarking.workload import Clip
from edgepitch.jetson import Reading
from tests.evaluation import corpus


class Clock:
    now = 0.0

    def spend(self, seconds):
        self.now += seconds


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    monkeypatch.setattr(time, "perf_counter", lambda: clock.now)
    return clock


def tracker_that_takes(clock, costs):
    """Each call spends a quarter of its cost loading, half in the network, and a quarter in no stage."""
    costs = iter(costs)

    def track(clip, stopwatch):
        cost = next(costs)
        for stage, share in (("load", 0.25), ("network", 0.5)):
            list(stopwatch.timed(stage, map(clock.spend, [cost * share])))
        clock.spend(cost / 4)

    return track


def test_rtf_is_the_mean_of_five_runs_after_a_warm_up(clock):
    measured = timing.time_files(tracker_that_takes(clock, [999, 1, 2, 3, 4, 5]), [Clip(None, 10, None)], None)
    assert measured["runs"] == pytest.approx([0.1, 0.2, 0.3, 0.4, 0.5])
    assert (measured["rtf"], measured["rtf_std"]) == pytest.approx((0.3, 0.025**0.5))
    assert measured["stages"] == pytest.approx(
        {"load": 0.25, "front_end": 0, "predict": 0.5, "decode": 0, "other": 0.25}
    )
    assert measured["rpa"] is None


def test_a_fast_row_repeats_its_audio_and_energy_counts_only_the_timed_runs(clock, monkeypatch):
    @contextlib.contextmanager
    def window():
        reading, start = Reading(watts=8.0), clock.now
        yield reading
        reading.seconds = clock.now - start

    monkeypatch.setattr(timing, "SHORTEST_RUN_SECONDS", 1)
    track = tracker_that_takes(clock, [999] + [0.25] * 20)
    measured = timing.time_files(track, [Clip(None, 10, None)], SimpleNamespace(window=window))
    assert clock.now == 999 + 5
    assert measured["rtf"] == pytest.approx(0.025)
    assert measured["power"].joules_per_audio_second == pytest.approx(8 * 0.025)


@pytest.mark.parametrize(("budget", "calls", "p99"), [(99, 100, 2.0), (0.049, 25, None)])
def test_live_latency_counts_only_pushes_that_give_frames(clock, tmp_path, monkeypatch, budget, calls, p99):
    pushes = []

    def push(chunk):
        pushes.append(len(chunk))
        frames = 2 * (len(pushes) % 2)
        clock.spend(0.002 if frames else 0)
        return np.empty(frames)

    monkeypatch.setattr(timing, "LONGEST_LIVE_SECONDS", budget)
    tracker = SimpleNamespace(
        description=SimpleNamespace(framing=SimpleNamespace(sample_rate=8000)),
        stream=lambda rate: SimpleNamespace(push=push, latency=0.04),
    )
    corpus.write_audio(tmp_path / "a.wav")
    latency = timing.time_live(tracker, Clip(tmp_path / "a.wav", 1, None))
    assert (latency.p50_ms, latency.p99_ms, latency.calls, latency.delay_ms) == pytest.approx((2, p99, calls, 40))
    assert set(pushes) == {80}


def test_a_group_is_carried_by_the_time_of_all_its_pushes_and_shares_the_power(clock, tmp_path):
    pushes = []

    def push(chunks):
        pushes.append(chunks.shape)
        frames = len(pushes) % 2
        clock.spend(0.004 if frames else 0.001)
        return [np.empty(frames)] * len(chunks)

    tracker = SimpleNamespace(
        description=SimpleNamespace(framing=SimpleNamespace(sample_rate=8000)),
        streams=lambda count, rate: SimpleNamespace(push=push, latency=0.04),
    )
    monitor = SimpleNamespace(window=lambda: contextlib.nullcontext(Reading(watts=8.0)))
    corpus.write_audio(tmp_path / "a.wav")
    group = timing.time_streams(tracker, Clip(tmp_path / "a.wav", 1, None), 10, monitor)
    assert (group.count, group.latency.p50_ms, group.latency.p99_ms) == pytest.approx((10, 4, 4))
    assert (group.carried, group.joules_per_stream_second) == pytest.approx((40, 0.2))  # 20 ms of each in 5 ms
    assert set(pushes) == {(10, 80)}
