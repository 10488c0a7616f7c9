"""The standalone file on TensorRT beyond the contract: what crosses the bus, and the CUDA graph of the live step."""

import contextlib
import dataclasses
import functools
import gc

import numpy as np
import pytest

from edgepitch.engines.compiler import Compiler
from edgepitch.errors import EdgepitchError, EdgepitchWarning
from edgepitch.runtime.cpu.standalone import OnnxStandalone
from edgepitch.runtime.gpu import cuda_graph
from edgepitch.runtime.gpu.cuda import Gpu, open_gpu
from edgepitch.runtime.gpu.profiles import CallSizes
from edgepitch.runtime.gpu.standalone_engines import StandaloneEngines
from edgepitch.runtime.gpu.standalone_runners import LiveRunner
from edgepitch.runtime.gpu.tensorrt_library import load_tensorrt
from edgepitch.runtime.model_file import bundled_model, read_description
from edgepitch.runtime.standalone import standalone_of
from edgepitch.synthesis import harmonic_tone
from tests.simulated_gpu import driver, simulated_gpu

pytest.importorskip("onnx")

MODEL, BATCH = standalone_of(bundled_model()), 4
LIVE, FILE = CallSizes.live(read_description(MODEL), 1), CallSizes.files(read_description(MODEL), BATCH)
AUDIO = 0.1 * harmonic_tone(np.geomspace(150, 300, 3 * FILE.longest), 16_000, np.ones(5))[None]
BLOCKS, CALLS = np.split(AUDIO, 3 * BATCH, axis=1), np.split(AUDIO, 3, axis=1)


@functools.lru_cache(maxsize=None)
def engine(sizes):
    return Compiler(load_tensorrt()).compile(MODEL, batch=BATCH, workspace_mib=64, sizes=sizes)


@functools.lru_cache(maxsize=None)
def expected():
    return OnnxStandalone(MODEL, BATCH).session(1).run(AUDIO).confidence


def is_right(steps):
    return np.allclose(np.hstack([step.confidence for step in steps]), expected(), atol=1e-3)


@pytest.fixture
def gpu():
    with simulated_gpu("8.5") as device:
        yield device


@pytest.fixture
def engines(gpu):
    with contextlib.closing(StandaloneEngines(MODEL, BATCH, engine)) as opened:
        yield opened


def test_a_live_step_is_one_launch_of_upload_run_state_copy_and_downloads(gpu, engines):
    session = engines.session(1)
    gpu.trace.clear()
    assert is_right(session.run_all(BLOCKS))  # from zero, so the check of the graph has advanced no state
    assert [(kind, nodes) for kind, _, nodes in gpu.trace] == [("graph", 5)] * len(BLOCKS)


@pytest.mark.parametrize("scores", [False, True])
def test_on_a_file_only_audio_goes_up_and_only_what_was_asked_for_comes_down(gpu, engines, scores):
    steps = engines.session(1, scores=scores, sizes=[FILE]).run_all(CALLS)
    first = next(steps)
    assert gpu.pending(), "the host waited for more than the call that it returned"
    assert is_right([first, *steps])
    moved = {way: sum(size for kind, _, size in gpu.trace if kind == way) for way in ("upload", "download")}
    width = 2 + scores * engines.description.estimate_width
    assert moved == {"upload": AUDIO.nbytes, "download": expected().nbytes * width}


@pytest.mark.parametrize(
    ("fault", "reason"),
    [("no-graphs", "has no graphs"), ("no-capture", "when stream is capturing"), ("wrong-replay", "differs from a")],
)
def test_a_graph_that_cannot_be_had_or_is_wrong_gives_way(gpu, engines, fault, reason):
    gpu.settings = dataclasses.replace(gpu.settings, fault=fault)
    with pytest.warns(EdgepitchWarning, match=f"cannot be replayed.*{reason}"):
        session = engines.session(1)
    gpu.trace.clear()
    assert is_right(session.run_all(BLOCKS))
    assert {kind for kind, *_ in gpu.trace} == {"upload", "run", "download"}


VIOLATIONS = {
    "waiting for the stream": lambda resources, stream: stream.synchronize(),
    "waiting for an event": lambda resources, stream: driver.Event.synchronize(stream.event),
    "allocating": lambda resources, stream: resources.allocate((1,)),
    "pinning": lambda resources, stream: resources.pinned((1,)),
}


@pytest.mark.parametrize("violation", VIOLATIONS)
def test_the_driver_spoils_a_capture_that_breaks_its_rules(engines, monkeypatch, violation):
    with open_gpu():
        engines.held.stream.event = open_gpu().event()
    upload = Gpu.upload
    monkeypatch.setattr(Gpu, "upload", lambda *it: (VIOLATIONS[violation](engines.resources, it[-1]), upload(*it))[1])
    with pytest.warns(EdgepitchWarning, match="not permitted when stream is capturing"):
        assert is_right(engines.session(1).run_all(BLOCKS))


def test_a_capture_with_no_warm_up_is_refused(engines, monkeypatch):
    monkeypatch.setattr(LiveRunner, "_trial", lambda *_: [])
    with pytest.warns(EdgepitchWarning, match="could not run the engine"):
        engines.session(1)


def test_the_driver_notices_a_context_that_changed_after_its_capture(gpu, engines):
    session, runner = engines.session(1), engines.load(LIVE)
    runner._context.set_tensor_address("audio", int(runner._memory["scores"]))
    with pytest.raises(AssertionError, match="had changed"):
        session.run(BLOCKS[0])
    gpu.misuses.clear()


def test_the_garbage_collector_waits_for_the_end_of_a_capture(engines):
    with open_gpu(), pytest.raises(ZeroDivisionError):
        cuda_graph.CudaGraph(engines.held.stream.handle, lambda: 1 / gc.isenabled())
    assert gc.isenabled() and is_right(engines.session(1).run_all(BLOCKS))


@pytest.mark.parametrize("removed", [(driver.Stream, "synchronize"), (LiveRunner, "release")])
def test_removing_a_wait_or_a_move_of_the_state_gives_wrong_numbers(engines, monkeypatch, removed):
    session = engines.session(1, sizes=[LIVE, FILE])
    with monkeypatch.context() as patch:
        patch.setattr(*removed, lambda *_: None)
        assert not is_right(session.run_all([*BLOCKS[:BATCH], *CALLS[1:]]))


def test_many_sessions_allocate_nothing_and_capture_once(gpu, engines):
    def work():
        assert is_right(engines.session(1, sizes=[LIVE, FILE]).run_all([*BLOCKS[:BATCH], *CALLS[1:]]))
        next(engines.session(1, sizes=[FILE]).run_all(CALLS))

    work()
    before = gpu.created.copy()
    work()
    assert gpu.created == before


def test_closing_with_calls_in_flight_frees_everything(gpu, engines):
    live, steps = engines.session(1), engines.session(1, sizes=[FILE]).run_all(CALLS)
    next(steps)
    engines.close()
    assert not gpu.leaks()
    for use in (lambda: next(steps), lambda: live.run(BLOCKS[0]), lambda: live.state(0), lambda: engines.session(1)):
        with pytest.raises(EdgepitchError, match="closed"):
            use()


@pytest.mark.parametrize("shape", [(1, 0), (1, LIVE.longest + 1), (1, 2 * FILE.longest), (2, LIVE.longest)])
def test_audio_that_would_overrun_or_broadcast_is_refused(engines, shape):
    with pytest.raises(ValueError, match="fits no engine"):
        engines.session(1, sizes=[LIVE, FILE]).run(np.zeros(shape, np.float32))
