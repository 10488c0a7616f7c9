"""The TensorRT back end beyond the contract, on the simulated device."""

import contextlib
import itertools
import subprocess
import sys

import numpy as np
import pytest

from edgepitch.backends.tensorrt.compiler import Compiler
from edgepitch.backends.tensorrt.cuda import Gpu, open_gpu
from edgepitch.backends.tensorrt.library import load_tensorrt
from edgepitch.backends.tensorrt.runner import DEPTH, TensorRTRunner
from edgepitch.errors import EdgepitchError
from edgepitch.inference.profiles import Profile
from tests.backends.graphs import WINDOW, random_features, truth, write_graph
from tests.backends.running import runner_with_engines
from tests.simulated_gpu import driver, simulated_gpu
from tests.simulated_gpu.runtime import IExecutionContext

BATCH = 8
LIVE, FILE = Profile((1,), (1,)), Profile((1,), (BATCH,))
FEATURES = random_features(6 * BATCH)
CALLS = np.split(FEATURES, 6)


@pytest.fixture
def gpu():
    with simulated_gpu("8.5") as device:
        yield device


@pytest.fixture
def runner(gpu, models):
    with contextlib.closing(runner_with_engines(models["fp32"], [LIVE, FILE])) as opened:
        gpu.trace.clear()
        yield opened


def is_right(results, start=0):
    scores = np.concatenate([outputs["scores"] for outputs in results])
    return np.allclose(scores, truth("stateful", FEATURES)[start:], atol=1e-3)


def test_copies_runs_and_the_host_overlap(gpu, runner):
    results = runner.session([FILE]).run_all(CALLS)
    first = next(results)
    assert [kind for kind, *_ in gpu.trace] == ["upload", "run", "download"] * DEPTH
    assert len({stream for _, stream, _ in gpu.trace}) == 3
    assert gpu.pending(), "the host waited for more than the call that it returned"
    assert is_right([first, *results])


def test_a_live_frame_of_a_plain_graph_is_one_launch(gpu, runner):
    session = runner.session([LIVE, FILE])
    assert is_right(session.run(frame[None]) for frame in FEATURES)
    assert [kind for kind, *_ in gpu.trace] == ["graph"] * len(FEATURES)


def test_live_frames_and_batches_may_take_turns(runner):
    session = runner.session([LIVE, FILE])
    assert is_right(session.run(part) for call in CALLS for part in (call[:1], call[1:]))


def _skip_wait(monkeypatch, position):
    """Each call waits twice: for its upload, then for its run."""
    real, count = driver.Stream.wait_for_event, itertools.count()
    monkeypatch.setattr(driver.Stream, "wait_for_event", lambda *both: next(count) % 2 == position or real(*both))


REMOVALS = {
    "nothing": lambda monkeypatch: None,
    "the run's wait for the upload": lambda monkeypatch: _skip_wait(monkeypatch, 0),
    "the download's wait for the run": lambda monkeypatch: _skip_wait(monkeypatch, 1),
    "the host's wait for the download": lambda monkeypatch: monkeypatch.setattr(
        driver.Event, "synchronize", lambda _: None
    ),
    "the zeroing of state": lambda monkeypatch: monkeypatch.setattr(Gpu, "zero", lambda *_: None),
}


@pytest.mark.parametrize("removed", REMOVALS)
def test_removing_a_synchronisation_gives_wrong_numbers(runner, monkeypatch, removed):
    REMOVALS[removed](monkeypatch)
    assert is_right(runner.session([FILE]).run_all(CALLS)) == (removed == "nothing")


def test_a_slot_abandoned_in_flight_is_waited_for_before_it_is_filled_again(runner):
    session = runner.session([FILE])
    next(session.run_all(CALLS))
    list(runner.session([FILE]).run_all([random_features(BATCH, seed=1)] * DEPTH))
    assert is_right(session.run_all(CALLS[DEPTH:]), start=DEPTH * BATCH)


def test_many_short_sessions_allocate_nothing(gpu, runner):
    list(runner.session([FILE]).run_all(CALLS))
    before = gpu.created.copy()
    for _ in range(10):
        assert is_right(runner.session([FILE]).run_all(CALLS))
        next(runner.session([FILE]).run_all(CALLS))
    assert gpu.created == before


def test_closing_with_calls_in_flight_frees_everything(gpu, runner):
    session = runner.session([FILE])
    results = session.run_all(CALLS)
    next(results)
    runner.close()
    assert not gpu.leaks()
    for use in (lambda: next(results), lambda: session.run(CALLS[0]), lambda: runner.session([FILE])):
        with pytest.raises(EdgepitchError, match="closed"):
            use()


def test_a_dropped_back_end_closes_once_its_last_session_has_gone(gpu, models):
    session = runner_with_engines(models["fp32"], [FILE]).session([FILE])
    assert is_right(session.run_all(CALLS))
    del session
    assert not gpu.leaks()


def test_a_back_end_left_open_is_closed_before_the_interpreter_ends(gpu, models):
    program = """
import atexit, sys
from tests.simulated_gpu.device import current
atexit.register(lambda: print(current().leaks(), current().misuses))
from pathlib import Path
from tests.backends.tensorrt.test_runner import CALLS, FILE, runner_with_engines
results = runner_with_engines(Path(sys.argv[1]), [FILE]).session([FILE]).run_all(CALLS)
next(results)
"""
    ended = subprocess.run([sys.executable, "-c", program, models["fp32"]], capture_output=True)
    assert (ended.returncode, ended.stdout.strip(), ended.stderr) == (0, b"{} []", b"")


def test_the_device_refuses_work_without_the_context(gpu):
    with pytest.raises(AssertionError, match="no context is current"):
        gpu.born("stream")
    with open_gpu():
        gpu.need_context("anything")
    gpu.misuses.clear()


@pytest.mark.parametrize("method", ["set_input_shape", "set_tensor_address", "execute_async_v3"])
def test_every_false_from_tensorrt_is_an_error(runner, monkeypatch, method):
    monkeypatch.setattr(IExecutionContext, method, lambda *_: False)
    with pytest.raises(EdgepitchError, match="could not"):
        runner.session([FILE]).run(FEATURES[:2])


@pytest.mark.parametrize("shape", [(0, WINDOW), (BATCH + 1, WINDOW), (BATCH, 1)])
def test_features_that_would_overrun_or_broadcast_are_refused(runner, shape):
    with pytest.raises(ValueError, match="fits no engine"):
        runner.session([FILE]).run(np.zeros(shape, np.float32))


def test_an_engine_that_differs_from_its_description_is_refused(runner, tmp_path):
    engine = Compiler(load_tensorrt()).compile(write_graph(tmp_path, "frame-wise"), FILE, workspace_mib=64)
    with pytest.raises(EdgepitchError, match="Export the model again"):
        runner.add_engine(FILE, engine)


def test_running_out_of_memory_frees_what_was_taken(gpu, models):
    engine = Compiler(load_tensorrt()).compile(models["fp32"], FILE, workspace_mib=64)
    gpu.memory_left = 6 * BATCH * WINDOW
    with contextlib.closing(TensorRTRunner(models["fp32"])) as runner, pytest.raises(
        EdgepitchError, match="out of mem"
    ):
        runner.add_engine(FILE, engine)
        list(runner.session([FILE]).run_all(CALLS))
    assert not gpu.leaks()


def test_no_gpu_is_an_error_with_cudas_words():
    with simulated_gpu(fault="no-driver"), pytest.raises(EdgepitchError, match=r"cuInit failed.*--runtime nvidia"):
        open_gpu()
