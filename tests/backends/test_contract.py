"""What every back end must do, on a frame-wise, a context and a stateful graph, and on a standalone file."""

import contextlib
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import onnxruntime
import pytest

import edgepitch
from edgepitch.backends.backend import Use
from edgepitch.backends.selection import RUNTIMES, open_backend
from edgepitch.errors import EdgepitchWarning
from edgepitch.inference.decoding import Decoder
from edgepitch.inference.framing import frames_of
from edgepitch.model_files.names import bundled_model, sibling
from edgepitch.synthesis import varied_audio
from edgepitch.tracking.options import Options
from edgepitch.tracking.recordings import track_together
from edgepitch.tracking.tracker import backend_of
from tests.backends import graphs
from tests.backends.graphs import random_features, truth
from tests.backends.running import estimate, session_of, torch_backend
from tests.native.building import needs_kernel
from tests.simulated_gpu import simulated_gpu
from tests.simulated_gpu.providers import simulated_providers

BATCH = 12
SIMULATIONS = {
    "tensorrt 8.5": lambda: simulated_gpu("8.5"),
    "tensorrt 10.3": lambda: simulated_gpu("10.3"),
    "ort-cuda simulated": simulated_providers,
    "ort-tensorrt simulated": simulated_providers,
}
ON_A_BOARD = [pytest.param(name, marks=pytest.mark.jetson) for name, runtime in RUNTIMES.items() if runtime.on_gpu]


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
        return torch_backend(graphs.torch_network(kind), BATCH)
    provider = {"ort-cuda": "CUDAExecutionProvider", "ort-tensorrt": "TensorrtExecutionProvider"}.get(name)
    if provider and provider not in onnxruntime.get_available_providers():
        pytest.skip(f"this onnxruntime has no {provider}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EdgepitchWarning)  # of nodes that a real provider leaves to the CPU
        return opener(model, name, batch=batch)


def plain_session(backend):
    """One that has both a live profile and that of a batch."""
    return session_of(backend, Use.LIVE)


def calls_for(backend, seed=0):
    """The shortest and longest legal calls and some between, in an order that changes profile often."""
    context = backend.description.context
    lengths = [1, 1, BATCH, 2, 1, BATCH, BATCH, 7, BATCH, 1]
    frames = [context.padded(length) for length in lengths] + [context.longest_call(1), context.longest_call(BATCH)]
    return [random_features(count, (seed, index)) for index, count in enumerate(frames)]


def assert_true_to(kind, calls, results):
    results = [outputs["scores"] for outputs in results]
    assert [scores.shape for scores in results] == [(len(call), graphs.BINS) for call in calls]
    assert all(scores.dtype == np.float32 for scores in results)
    clips = [np.concatenate(calls)] if kind == "stateful" else calls
    expected = np.concatenate([truth(kind, clip) for clip in clips])
    np.testing.assert_allclose(np.concatenate(results), expected, atol=0.02)  # a GPU provider may use TF32


def test_it_says_what_it_is(backend, kind):
    assert backend.name and backend.hardware
    assert (backend.description, backend.batch) == (graphs.describe(kind), BATCH)


def test_run_gives_scores_that_the_caller_may_keep(backend, kind):
    calls, session = calls_for(backend), plain_session(backend)
    results = [session.run(call) for call in calls]
    backend.close()
    backend.close()
    assert_true_to(kind, calls, results)


def test_run_all_keeps_order_while_the_caller_reuses_its_buffer(backend, kind):
    calls, session = calls_for(backend), session_of(backend)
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
    assert_true_to(kind, copies, list(plain_session(backend).run_all(calls)))
    np.testing.assert_array_equal(calls, copies)


def test_interleaved_sessions_are_independent(backend, kind):
    calls = [calls_for(backend, seed) for seed in range(3)]
    rounds = list(zip(*(plain_session(backend).run_all(part) for part in calls)))
    for part, results in zip(calls, zip(*rounds)):
        assert_true_to(kind, part, results)


def test_a_session_after_an_abandoned_or_failed_one_starts_from_zero(backend, kind):
    def failing():
        yield from calls_for(backend, 2)[:4]
        raise OSError("the recording is cut short")

    next(session_of(backend).run_all(calls_for(backend, 1)))
    with pytest.raises(OSError, match="cut short"):
        list(session_of(backend).run_all(failing()))
    calls = calls_for(backend)
    assert_true_to(kind, calls, list(plain_session(backend).run_all(calls)))


def test_sessions_run_on_threads_other_than_the_one_that_opened_it(backend, kind):
    calls = [calls_for(backend, seed) for seed in range(4)]
    with ThreadPoolExecutor(4) as threads:
        results = list(threads.map(lambda part: list(plain_session(backend).run_all(part)), calls))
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


STANDALONE = sibling(bundled_model(), "standalone.fp32")
RATE, STREAMS = 16_000, 3
AUDIO = np.stack([varied_audio(1.0, RATE, seed).samples for seed in range(STREAMS)])


@pytest.fixture(
    scope="class",
    params=[
        "cpu",
        pytest.param("native", marks=needs_kernel),
        pytest.param("tensorrt 8.5", marks=pytest.mark.slow),
        *[*SIMULATIONS][1:],
        *ON_A_BOARD,
    ],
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


def calls_of(route, audio):
    """Single blocks and the longest calls, mixed."""
    lengths = np.resize([route.profiles[0].least[1]] * 2 + [route.profiles[-1].greatest[1]], audio.shape[1])
    ends = np.cumsum(lengths)
    return np.split(audio, ends[ends < audio.shape[1]], axis=1)


def assert_steps(steps, expected, rows):
    frequency, confidence = (np.hstack([step[name] for step in steps]) for name in ("frequency", "confidence"))
    assert frequency.dtype == confidence.dtype == np.float32
    # The first two frames lie before the first sample, and mean nothing.
    np.testing.assert_allclose(confidence[:, 2:], expected[1][rows][:, 2:], atol=0.005)
    voiced = (expected[1][rows] > 0.5) & (np.arange(frequency.shape[1]) >= 2)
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
        ("use", "streams"), [(Use.FILE, 1), (Use.LIVE, 1), (Use.GROUP, STREAMS), (Use.FILES, 2), (Use.FILES, STREAMS)]
    )
    @pytest.mark.parametrize("scores", [False, True])
    def test_calls_of_any_length_give_results_that_the_caller_may_keep(self, tracker, expected, use, streams, scores):
        backend = backend_of(tracker)
        session, calls = (
            session_of(backend, use, streams, scores),
            calls_of(backend.route(use, streams), AUDIO[:streams]),
        )
        steps = [session.run(calls[0]), *session.run_all(calls[1:])]
        assert_steps(steps, expected, slice(streams))
        assert all(("scores" in step) == scores for step in steps)
        if scores:
            np.testing.assert_allclose(
                np.hstack([step["scores"] for step in steps])[:, 2:], expected[2][:streams, 2:], atol=0.05
            )

    @pytest.mark.parametrize("use", [Use.FILE, Use.LIVE])
    def test_sessions_are_independent_in_turns_on_threads_and_after_an_abandoned_one(self, tracker, expected, use):
        backend = backend_of(tracker)
        calls = [calls_of(backend.route(use), row[None]) for row in AUDIO]
        next(session_of(backend, use).run_all(calls[0]))
        in_turns = zip(*zip(*(session_of(backend, use).run_all(part) for part in calls)))
        with ThreadPoolExecutor(STREAMS) as threads:
            on_threads = list(threads.map(lambda part: list(session_of(backend, use).run_all(part)), calls))
        for results in (in_turns, on_threads):
            for row, steps in enumerate(results):
                assert_steps(steps, expected, [row])

    @pytest.mark.parametrize("use", [Use.GROUP, Use.FILES])
    def test_absent_streams_keep_their_state_and_a_reset_one_starts_again(self, tracker, expected, use):
        session, rng = session_of(backend_of(tracker), use, STREAMS), np.random.default_rng(0)
        session.run(AUDIO[::-1, -320:])
        for row in range(STREAMS):
            session.reset(row)
        blocks, steps = [np.split(row, RATE // 320) for row in AUDIO], [[] for _ in AUDIO]
        while left := [row for row in range(STREAMS) if blocks[row]]:
            rows = [row for row in left if rng.random() < 0.7] or left
            audio = np.stack([blocks[row].pop(0) for row in rows])
            (step,) = session.run_all([audio], None if len(rows) == STREAMS else rows)
            for place, row in enumerate(rows):
                steps[row].append({name: output[[place]] for name, output in step.items()})
        for row, own in enumerate(steps):
            assert_steps(own, expected, [row])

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
        for found, recording in zip(track_together(backend_of(tracker), recordings, Options()), recordings):
            assert_same_track([found], edgepitch.track(*recording))
