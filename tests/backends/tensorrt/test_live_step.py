"""The standalone file on TensorRT beyond the contract: what crosses the bus, and the CUDA graph of the live step."""

import contextlib
import dataclasses
import functools
import gc

import numpy as np
import pytest

from edgepitch.backends.ort.cpu import CpuRunner
from edgepitch.backends.tensorrt import cuda_graph
from edgepitch.backends.tensorrt.compiler import Compiler
from edgepitch.backends.tensorrt.contexts import FixedContext
from edgepitch.backends.tensorrt.cuda import open_gpu
from edgepitch.backends.tensorrt.library import load_tensorrt
from edgepitch.backends.tensorrt.runner import TensorRTRunner
from edgepitch.errors import EdgepitchError, EdgepitchWarning
from edgepitch.inference.profiles import Profile
from edgepitch.model_files.names import bundled_model, sibling
from edgepitch.model_files.signatures import read_signature
from edgepitch.synthesis import harmonic_tone
from tests.simulated_gpu import driver, simulated_gpu

pytest.importorskip("onnx")

MODEL, BATCH = sibling(bundled_model(), "standalone.fp32"), 4
LIVE, FILE = Profile.live(read_signature(MODEL)), Profile.batches(read_signature(MODEL), BATCH)
AUDIO = 0.1 * harmonic_tone(np.geomspace(150, 300, 4 * FILE.greatest[1]), 16_000, np.ones(5))[None]
BLOCKS, CALLS = np.split(AUDIO, 4 * BATCH, axis=1), np.split(AUDIO, 4, axis=1)


@functools.lru_cache(maxsize=None)
def engine(profile):
    return Compiler(load_tensorrt()).compile(MODEL, profile, workspace_mib=64)


@functools.lru_cache(maxsize=None)
def expected():
    return CpuRunner(MODEL).session([FILE]).run(AUDIO)["confidence"]


def is_right(steps):
    return np.allclose(np.hstack([step["confidence"] for step in steps]), expected(), atol=1e-3)


def session_on(runner, *profiles, scores=False):
    for profile in set(profiles) - runner.contexts.keys():
        runner.add_engine(profile, engine(profile), capture=True)
    return runner.session(profiles, scores=scores)


@pytest.fixture
def gpu():
    with simulated_gpu("8.5") as device:
        yield device


@pytest.fixture
def runner(gpu):
    with contextlib.closing(TensorRTRunner(MODEL)) as opened:
        yield opened


def test_a_live_step_is_one_launch_of_upload_run_state_copy_and_downloads(gpu, runner):
    session = session_on(runner, LIVE)
    gpu.trace.clear()
    assert is_right(session.run_all(BLOCKS))  # from zero, so the check of the graph has advanced no state
    assert [(kind, nodes) for kind, _, nodes in gpu.trace] == [("graph", 5)] * len(BLOCKS)


@pytest.mark.parametrize("scores", [False, True])
def test_on_a_file_only_audio_goes_up_and_only_what_was_asked_for_comes_down(gpu, runner, scores):
    steps = session_on(runner, FILE, scores=scores).run_all(CALLS)
    first = next(steps)
    assert gpu.pending(), "the host waited for more than the call that it returned"
    assert is_right([first, *steps])
    moved = {way: sum(size for kind, _, size in gpu.trace if kind == way) for way in ("upload", "download")}
    width = 2 + scores * runner.signature.description.estimate_width
    assert moved == {"upload": AUDIO.nbytes, "download": expected().nbytes * width}


@pytest.mark.parametrize(
    ("fault", "reason"),
    [("no-graphs", "has no graphs"), ("no-capture", "when stream is capturing"), ("wrong-replay", "differs from a")],
)
def test_a_graph_that_cannot_be_had_or_is_wrong_gives_way(gpu, runner, fault, reason):
    gpu.settings = dataclasses.replace(gpu.settings, fault=fault)
    with pytest.warns(EdgepitchWarning, match=f"cannot be replayed.*{reason}"):
        session = session_on(runner, LIVE)
    gpu.trace.clear()
    assert is_right(session.run_all(BLOCKS))
    assert {kind for kind, *_ in gpu.trace} == {"upload", "run", "download"}


def test_a_capture_with_no_warm_up_is_refused(runner, monkeypatch):
    monkeypatch.setattr(FixedContext, "_trial", lambda *_: [])
    with pytest.warns(EdgepitchWarning, match="could not run the engine"):
        session_on(runner, LIVE)


def test_the_garbage_collector_waits_for_the_end_of_a_capture(runner):
    with open_gpu(), pytest.raises(ZeroDivisionError):
        cuda_graph.CudaGraph(runner.streams.compute.handle, lambda: 1 / gc.isenabled())
    assert gc.isenabled() and is_right(session_on(runner, LIVE).run_all(BLOCKS))


@pytest.mark.parametrize("removed", [(driver.Stream, "synchronize"), (FixedContext, "give_back")])
def test_removing_a_wait_or_a_move_of_the_state_gives_wrong_numbers(runner, monkeypatch, removed):
    session = session_on(runner, LIVE, FILE)
    with monkeypatch.context() as patch:
        patch.setattr(*removed, lambda *_: None)
        assert not is_right(session.run_all([*BLOCKS[:BATCH], *CALLS[1:]]))


def test_many_sessions_allocate_nothing_and_capture_once(gpu, runner):
    def work():
        assert is_right(session_on(runner, LIVE, FILE).run_all([*BLOCKS[:BATCH], *CALLS[1:]]))
        next(session_on(runner, FILE).run_all(CALLS))

    work()
    before = gpu.created.copy()
    work()
    assert gpu.created == before


def test_closing_with_calls_in_flight_frees_everything(gpu, runner):
    live, steps = session_on(runner, LIVE), session_on(runner, FILE).run_all(CALLS)
    next(steps)
    runner.close()
    assert not gpu.leaks()
    for use in (
        lambda: next(steps),
        lambda: live.run(BLOCKS[0]),
        lambda: live.reset(0),
        lambda: session_on(runner, LIVE),
    ):
        with pytest.raises(EdgepitchError, match="closed"):
            use()


@pytest.mark.parametrize("shape", [(1, 0), (1, LIVE.greatest[1] + 1), (1, 2 * FILE.greatest[1]), (2, LIVE.greatest[1])])
def test_audio_that_would_overrun_or_broadcast_is_refused(runner, shape):
    with pytest.raises(ValueError, match="fits no engine"):
        session_on(runner, LIVE, FILE).run(np.zeros(shape, np.float32))
