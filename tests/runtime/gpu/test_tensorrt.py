"""The TensorRT back end beyond the contract, on the simulated device."""

import contextlib
import dataclasses
import itertools
import subprocess
import sys

import numpy as np
import pytest

from edgepitch.engines.compiler import Compiler
from edgepitch.errors import EdgepitchError
from edgepitch.runtime.gpu.cuda import Gpu, open_gpu
from edgepitch.runtime.gpu.tensorrt_engine import EngineBackend
from edgepitch.runtime.gpu.tensorrt_library import load_tensorrt
from edgepitch.runtime.gpu.tensorrt_queue import DEPTH
from tests.engines.graphs import BINS, WINDOW, describe, random_features, truth, write_graph
from tests.simulated_gpu import driver, simulated_gpu
from tests.simulated_gpu.runtime import IExecutionContext

BATCH = 8
FEATURES = random_features(6 * BATCH)
CALLS = np.split(FEATURES, 6)


@pytest.fixture(scope="module")
def engine(tmp_path_factory):
    pytest.importorskip("onnx")
    with simulated_gpu("8.5"):
        model = write_graph(tmp_path_factory.mktemp("graph"))
        return Compiler(load_tensorrt()).compile(model, batch=BATCH, workspace_mib=64)


@pytest.fixture
def gpu():
    with simulated_gpu("8.5") as device:
        yield device


@pytest.fixture
def backend(gpu, engine):
    with contextlib.closing(EngineBackend(engine, describe("stateful"), BATCH)) as opened:
        yield opened


def is_right(results, start=0):
    return np.allclose(np.concatenate(list(results)), truth("stateful", FEATURES)[start:], atol=1e-3)


def test_copies_runs_and_the_host_overlap(gpu, backend):
    results = backend.session().run_all(CALLS)
    first = next(results)
    assert [kind for kind, *_ in gpu.trace] == ["upload", "run", "download"] * DEPTH
    assert len({stream for _, stream, _ in gpu.trace}) == 3
    assert gpu.pending(), "the host waited for more than the call that it returned"
    assert is_right([first, *results])


def test_a_live_frame_takes_its_own_profile_and_one_stream_and_copies_no_state(gpu, backend):
    session = backend.session()
    assert is_right(session.run(frame[None]) for frame in FEATURES)
    stream = gpu.trace[0][1]
    assert set(gpu.trace) == {("upload", stream, 4 * WINDOW), ("run", stream, 0), ("download", stream, 4 * BINS)}


def test_live_frames_and_batches_may_take_turns(backend):
    session = backend.session()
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
def test_removing_a_synchronisation_gives_wrong_numbers(backend, monkeypatch, removed):
    REMOVALS[removed](monkeypatch)
    assert is_right(backend.session().run_all(CALLS)) == (removed == "nothing")


def test_a_slot_abandoned_in_flight_is_waited_for_before_it_is_filled_again(backend):
    session = backend.session()
    next(session.run_all(CALLS))
    list(backend.session().run_all([random_features(BATCH, seed=1)] * DEPTH))
    assert is_right(session.run_all(CALLS[DEPTH:]), start=DEPTH * BATCH)


def test_many_short_sessions_allocate_nothing(gpu, backend):
    before = gpu.created.copy()
    for _ in range(10):
        assert is_right(backend.session().run_all(CALLS))
        next(backend.session().run_all(CALLS))
    assert gpu.created == before


def test_closing_with_calls_in_flight_frees_everything(gpu, backend):
    session = backend.session()
    results = session.run_all(CALLS)
    next(results)
    backend.close()
    assert not gpu.leaks()
    for use in (lambda: next(results), lambda: session.run(CALLS[0]), backend.session):
        with pytest.raises(EdgepitchError, match="closed"):
            use()


def test_a_dropped_back_end_closes_once_its_last_session_has_gone(gpu, engine):
    session = EngineBackend(engine, describe("stateful"), BATCH).session()
    assert is_right(session.run_all(CALLS))
    del session
    assert not gpu.leaks()


def test_a_back_end_left_open_is_closed_before_the_interpreter_ends(gpu, engine):
    program = """
import atexit, sys
from tests.simulated_gpu.device import current
atexit.register(lambda: print(current().leaks(), current().misuses))
from edgepitch.runtime.gpu.tensorrt_engine import EngineBackend
from tests.engines.graphs import describe, random_features
results = EngineBackend(sys.stdin.buffer.read(), describe("stateful"), 8).session().run_all([random_features(8)] * 5)
next(results)
"""
    ended = subprocess.run([sys.executable, "-c", program], input=engine, capture_output=True)
    assert (ended.returncode, ended.stdout.strip(), ended.stderr) == (0, b"{} []", b"")


def test_the_device_refuses_work_without_the_context(gpu):
    with pytest.raises(AssertionError, match="no context is current"):
        gpu.born("stream")
    with open_gpu():
        gpu.need_context("anything")
    gpu.misuses.clear()


@pytest.mark.parametrize("method", ["set_input_shape", "set_tensor_address", "execute_async_v3"])
def test_every_false_from_tensorrt_is_an_error(backend, monkeypatch, method):
    monkeypatch.setattr(IExecutionContext, method, lambda *_: False)
    with pytest.raises(EdgepitchError, match="could not"):
        backend.session().run(FEATURES[:2])


def test_a_profile_that_cannot_be_selected_is_an_error_with_the_loggers_reason(gpu, engine):
    gpu.settings = dataclasses.replace(gpu.settings, fault="no-profile")
    with pytest.raises(EdgepitchError, match="could not select a profile: Profile 1 is absent"):
        EngineBackend(engine, describe("stateful"), BATCH)


@pytest.mark.parametrize("shape", [(0, WINDOW), (BATCH + 1, WINDOW), (BATCH, 1)])
def test_features_that_would_overrun_or_broadcast_are_refused(backend, shape):
    with pytest.raises(ValueError, match="fit none"):
        backend.session().run(np.zeros(shape, np.float32))


def test_an_engine_that_differs_from_its_description_is_refused(gpu, engine):
    smaller = dataclasses.replace(describe("stateful"), state=((1, BINS), (2, BINS)))
    with pytest.raises(EdgepitchError, match="Export the model again"):
        EngineBackend(engine, smaller, BATCH)


def test_running_out_of_memory_while_opening_frees_what_was_taken(gpu, engine):
    gpu.memory_left = 6 * BATCH * WINDOW
    with pytest.raises(EdgepitchError, match="out of memory"):
        EngineBackend(engine, describe("stateful"), BATCH)


def test_no_gpu_is_an_error_with_cudas_words():
    with simulated_gpu(fault="no-driver"), pytest.raises(EdgepitchError, match=r"cuInit failed.*--runtime nvidia"):
        open_gpu()
