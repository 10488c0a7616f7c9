"""What every back end must do, on a frame-wise, a context and a stateful graph."""

import contextlib
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from edgepitch.backends.selection import open_backend
from edgepitch.errors import EdgepitchWarning
from edgepitch.inference.decoding import Decoder
from edgepitch.inference.framing import frames_of
from edgepitch.inference.pipeline import estimate
from tests.engines import graphs
from tests.engines.graphs import random_features, truth
from tests.simulated_gpu import simulated_gpu
from tests.simulated_gpu.providers import simulated_providers

BATCH = 12
SIMULATIONS = {
    "tensorrt 8.5": lambda: simulated_gpu("8.5"),
    "tensorrt 10.3": lambda: simulated_gpu("10.3"),
    "ort-cuda simulated": simulated_providers,
    "ort-tensorrt simulated": simulated_providers,
}
ON_A_BOARD = [pytest.param(name, marks=pytest.mark.jetson) for name in ("tensorrt", "ort-cuda", "ort-tensorrt")]


@pytest.fixture(scope="module", params=graphs.KINDS)
def kind(request):
    return request.param


@pytest.fixture(scope="module")
def model(kind, tmp_path_factory):
    pytest.importorskip("onnx")
    return graphs.write_graph(tmp_path_factory.mktemp("graph"), kind)


@pytest.fixture(params=["cpu", "pytorch", *SIMULATIONS, *ON_A_BOARD])
def backend(request, kind, model):
    simulation = SIMULATIONS.get(request.param, contextlib.nullcontext)
    with simulation(), contextlib.closing(_open(request.param.split()[0], kind, model)) as opened:
        yield opened


def _open(name, kind, model):
    if name == "pytorch":
        pytest.importorskip("torch")
        from edgepitch.runtime.cpu.pytorch import TorchBackend

        return TorchBackend(graphs.torch_network(kind), BATCH)
    if name.startswith("ort-"):
        from edgepitch.backends.onnx_gpu import PROVIDERS, onnxruntime

        if PROVIDERS[name[len("ort-") :]] not in onnxruntime.get_available_providers():
            pytest.skip("onnxruntime-gpu is not installed")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EdgepitchWarning)  # of nodes that a real provider leaves to the CPU
        return open_backend(model, name, batch=BATCH)


def calls_for(backend, seed=0):
    """The shortest and longest legal calls and some between, in an order that changes profile often."""
    context = backend.description.context
    lengths = [1, 1, BATCH, 2, 1, BATCH, BATCH, 7, BATCH, 1]
    frames = [context.padded(length) for length in lengths] + [context.longest_call(1), context.longest_call(BATCH)]
    return [random_features(count, (seed, index)) for index, count in enumerate(frames)]


def assert_true_to(kind, calls, results):
    assert [scores.shape for scores in results] == [(len(call), graphs.BINS) for call in calls]
    assert all(scores.dtype == np.float32 for scores in results)
    clips = [np.concatenate(calls)] if kind == "stateful" else calls
    expected = np.concatenate([truth(kind, clip) for clip in clips])
    np.testing.assert_allclose(np.concatenate(results), expected, atol=0.02)  # a GPU provider may use TF32


def test_it_says_what_it_is(backend, kind):
    assert backend.name and backend.hardware
    assert (backend.description, backend.batch) == (graphs.describe(kind), BATCH)


def test_run_gives_scores_that_the_caller_may_keep(backend, kind):
    calls, session = calls_for(backend), backend.session()
    results = [session.run(call) for call in calls]
    backend.close()
    backend.close()
    assert_true_to(kind, calls, results)


def test_run_all_keeps_order_while_the_caller_reuses_its_buffer(backend, kind):
    calls, session = calls_for(backend), backend.session()
    buffer = np.empty((max(map(len, calls)), graphs.WINDOW), np.float32)

    def refilled(part):
        for call in part:
            buffer[: len(call)] = call
            yield buffer[: len(call)]

    results = [*session.run_all(refilled(calls[:5])), *session.run_all([])]
    results.append(session.run(calls[5]))
    assert_true_to(kind, calls, [*results, *session.run_all(refilled(calls[6:]))])


def test_features_may_have_any_memory_order_and_are_left_alone(backend, kind):
    samples = random_features(8).ravel()
    overlapping = np.lib.stride_tricks.sliding_window_view(samples, graphs.WINDOW)[:32:4]
    calls = [np.asfortranarray(random_features(8)), random_features(16)[::-2], overlapping]
    copies = [call.copy() for call in calls]
    assert_true_to(kind, copies, list(backend.session().run_all(calls)))
    np.testing.assert_array_equal(calls, copies)


def test_interleaved_sessions_are_independent(backend, kind):
    calls = [calls_for(backend, seed) for seed in range(3)]
    rounds = list(zip(*(backend.session().run_all(part) for part in calls)))
    for part, results in zip(calls, zip(*rounds)):
        assert_true_to(kind, part, results)


def test_a_session_after_an_abandoned_or_failed_one_starts_from_zero(backend, kind):
    def failing():
        yield from calls_for(backend, 2)[:4]
        raise OSError("the recording is cut short")

    next(backend.session().run_all(calls_for(backend, 1)))
    with pytest.raises(OSError, match="cut short"):
        list(backend.session().run_all(failing()))
    calls = calls_for(backend)
    assert_true_to(kind, calls, list(backend.session().run_all(calls)))


def test_sessions_run_on_threads_other_than_the_one_that_opened_it(backend, kind):
    calls = [calls_for(backend, seed) for seed in range(4)]
    with ThreadPoolExecutor(4) as threads:
        results = list(threads.map(lambda part: list(backend.session().run_all(part)), calls))
        threads.submit(backend.close).result()
    for part, result in zip(calls, results):
        assert_true_to(kind, part, result)


def test_the_pipeline_gets_the_whole_recordings_result_in_batches(backend, kind):
    framing = backend.description.framing
    samples = random_features(50).ravel()[: 39 * framing.hop + 1]
    frames = frames_of(np.pad(samples, (framing.centre, framing.window)), framing)[:40]
    expected = Decoder(backend.description)(truth(kind, frames))
    found = estimate(backend, samples)
    np.testing.assert_allclose(found.confidence, expected.confidence, atol=0.005)
    np.testing.assert_allclose(found.frequency, expected.frequency, rtol=0.001)
