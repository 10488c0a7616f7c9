"""What every back end must do, on a frame-wise, a context and a stateful graph, and on a standalone file."""

import contextlib
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import onnxruntime
import pytest

import edgepitch
from edgepitch.backends.selection import open_backend
from edgepitch.errors import EdgepitchWarning
from edgepitch.inference.decoding import Decoder
from edgepitch.inference.framing import frames_of
from edgepitch.inference.pipeline import estimate
from edgepitch.runtime.backend import Use
from edgepitch.runtime.model_file import bundled_model
from edgepitch.runtime.standalone import standalone_of
from edgepitch.synthesis import varied_audio
from edgepitch.tracking.options import Options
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


def _open(name, kind, model, opener=open_backend, batch=BATCH):
    if name == "pytorch":
        pytest.importorskip("torch")
        from edgepitch.runtime.cpu.pytorch import TorchBackend

        return TorchBackend(graphs.torch_network(kind), BATCH)
    if name.startswith("ort-"):
        from edgepitch.backends.onnx_providers import PROVIDERS

        if PROVIDERS[name[len("ort-") :]] not in onnxruntime.get_available_providers():
            pytest.skip("onnxruntime-gpu is not installed")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EdgepitchWarning)  # of nodes that a real provider leaves to the CPU
        return opener(model, name, batch=batch)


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


STANDALONE = standalone_of(bundled_model())
RATE, STREAMS = 16_000, 3
AUDIO = np.stack([varied_audio(1.0, RATE, seed).samples for seed in range(STREAMS)])


@pytest.fixture(
    scope="class",
    params=["cpu", pytest.param("tensorrt 8.5", marks=pytest.mark.slow), *[*SIMULATIONS][1:], *ON_A_BOARD],
)
def tracker(request):
    with SIMULATIONS.get(request.param, contextlib.nullcontext)():
        name = request.param.split()[0]
        with _open(name, None, STANDALONE, edgepitch.Tracker, batch=32) as opened:
            yield opened


@pytest.fixture(scope="module")
def expected():
    """Frequency, confidence and scores of ``AUDIO``, from ONNX Runtime alone and in one call."""
    graph = onnxruntime.InferenceSession(STANDALONE, providers=["CPUExecutionProvider"])
    state = np.zeros((STREAMS, graph.get_inputs()[1].shape[1]), np.float32)
    return graph.run(["frequency", "confidence", "scores"], {"audio": AUDIO, "state": state})


def calls_of(standalone, audio):
    """Single blocks and the longest calls, mixed."""
    lengths = np.resize([standalone.timing.block] * 2 + [standalone.longest_call(len(audio))], audio.shape[1])
    ends = np.cumsum(lengths)
    return np.split(audio, ends[ends < audio.shape[1]], axis=1)


def assert_steps(steps, expected, rows):
    frequency, confidence = (np.hstack([step[index] for step in steps]) for index in (0, 1))
    assert frequency.dtype == confidence.dtype == np.float32
    np.testing.assert_allclose(confidence, expected[1][rows], atol=0.005)
    voiced = expected[1][rows] > 0.5
    assert voiced.any()
    np.testing.assert_allclose(frequency[voiced], expected[0][rows][voiced], rtol=0.001)


def assert_same_track(parts, whole):
    time, frequency, confidence = (
        np.concatenate([getattr(part, name) for part in parts]) for name in ("time", "frequency", "confidence")
    )
    np.testing.assert_allclose(time, whole.time)
    np.testing.assert_allclose(confidence, whole.confidence, atol=0.005)
    np.testing.assert_allclose(frequency[whole.voiced], whole.frequency[whole.voiced], rtol=0.001)


@pytest.mark.filterwarnings("ignore:.*to the CPU")
class TestAStandaloneFile:
    @pytest.mark.parametrize(
        ("use", "streams"), [(Use.FILE, 1), (Use.LIVE, 1), (Use.GROUP, STREAMS), (Use.FOLDER, 2), (Use.FOLDER, STREAMS)]
    )
    @pytest.mark.parametrize("scores", [False, True])
    def test_calls_of_any_length_give_results_that_the_caller_may_keep(self, tracker, expected, use, streams, scores):
        standalone = tracker._backend.standalone(use)
        session, calls = standalone.session(streams, scores=scores), calls_of(standalone, AUDIO[:streams])
        steps = [session.run(calls[0]), *session.run_all(calls[1:])]
        assert_steps(steps, expected, slice(streams))
        if scores:
            np.testing.assert_allclose(np.hstack([step.scores for step in steps]), expected[2][:streams], atol=0.05)
        else:
            assert all(step.scores is None for step in steps)

    @pytest.mark.parametrize("use", [Use.FILE, Use.LIVE])
    def test_sessions_are_independent_in_turns_on_threads_and_after_an_abandoned_one(self, tracker, expected, use):
        standalone = tracker._backend.standalone(use)
        calls = [calls_of(standalone, row[None]) for row in AUDIO]
        next(standalone.session(1).run_all(calls[0]))
        in_turns = zip(*zip(*(standalone.session(1).run_all(part) for part in calls)))
        with ThreadPoolExecutor(STREAMS) as threads:
            on_threads = list(threads.map(lambda part: list(standalone.session(1).run_all(part)), calls))
        for results in (in_turns, on_threads):
            for row, steps in enumerate(results):
                assert_steps(steps, expected, [row])

    def test_a_stream_goes_on_wherever_its_state_is_put(self, tracker, expected):
        standalone = tracker._backend.standalone(Use.GROUP)
        session, (first, second) = standalone.session(STREAMS), np.split(AUDIO, 2, axis=1)
        before = list(session.run_all(calls_of(standalone, first[::-1])))
        states = [session.state(row) for row in range(STREAMS)]
        for row, state in enumerate(reversed(states)):
            session.set_state(row, state)
        before = [(step.frequency[::-1], step.confidence[::-1]) for step in before]
        assert_steps([*before, *session.run_all(calls_of(standalone, second))], expected, slice(None))

    @pytest.mark.parametrize("options", [{}, {"fmin": 100, "fmax": 400}])
    def test_a_group_with_a_reset_gives_what_the_plain_graph_gives_for_each_file(self, tracker, options):
        group, parts = tracker.streams(STREAMS, RATE, **options), [[] for _ in range(STREAMS + 1)]
        for start in range(0, RATE, 500):
            if start == 4500:
                parts[STREAMS], parts[1] = [*parts[1], group.reset(1)], []
            for found, track in zip(parts, group.push(AUDIO[:, start : start + 500])):
                found.append(track)
        for found, track in zip(parts, group.flush()):
            found.append(track)
        for found, audio in zip(parts, [AUDIO[0], AUDIO[1, 4500:], AUDIO[2], AUDIO[1, :4500]]):
            assert_same_track(found, edgepitch.track(audio, RATE, **options))

    def test_files_and_live_streams_give_what_the_plain_graph_gives(self, tracker):
        stream = tracker.stream(RATE)
        live = [*map(stream.push, np.split(AUDIO[0], [160, 320, 700, 9000, 9320])), stream.flush()]
        assert_same_track(live, edgepitch.track(AUDIO[0], RATE))
        found = tracker.track(AUDIO[0], RATE, viterbi=True)
        assert_same_track([found], edgepitch.track(AUDIO[0], RATE, viterbi=True))

    def test_short_files_that_share_calls_give_what_each_gives_alone(self, tracker):
        recordings = [(audio[:length], RATE) for audio, length in zip(AUDIO, (9000, 100, 12_345))]
        for found, recording in zip(tracker._track_together(recordings, Options()), recordings):
            assert_same_track([found], edgepitch.track(*recording))
