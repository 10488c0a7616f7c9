"""The kernel beneath Python: that it gives what ONNX Runtime does, by every route."""

import multiprocessing
import pickle
import shutil

import numpy as np
import pytest

import edgepitch
from edgepitch import EdgepitchError, EdgepitchWarning, Tracker
from edgepitch.backends.native import library
from edgepitch.backends.native.runner import KernelRunner
from edgepitch.model_files.names import FORMS, bundled_model, file_of
from edgepitch.synthesis import varied_audio
from edgepitch.units import cents_between
from tests.native.building import WEIGHTS, needs_kernel
from tests.tracking.signals import joined

pytestmark = needs_kernel
SAMPLES = varied_audio(3, 16000, seed=11).samples


def assert_close(found, expected):
    np.testing.assert_array_equal(found.time, expected.time)
    np.testing.assert_allclose(found.confidence, expected.confidence, atol=2e-3)
    assert expected.voiced.any()
    assert np.abs(cents_between(found.frequency, expected.frequency))[expected.voiced].max() < 0.1


def assert_identical(found, expected):
    for name, values in vars(expected).items():
        np.testing.assert_array_equal(getattr(found, name), values, strict=True)


@pytest.mark.parametrize("isa", ["", "avx2", "portable"])
@pytest.mark.parametrize("options", [{}, {"fmin": 90, "fmax": 300, "viterbi": True, "hop": 0.007, "refine": True}])
def test_each_instruction_set_gives_what_onnx_runtime_does(monkeypatch, isa, options):
    monkeypatch.setenv("EDGEPITCH_ISA", isa)
    tracker = Tracker()
    assert tracker.backend == "native" and (isa != "portable" or tracker.hardware == "cpu (portable)")
    assert_close(tracker.track(SAMPLES, 16000, **options), edgepitch.track(SAMPLES, 16000, backend="cpu", **options))


@pytest.mark.parametrize("length", [0, 1, 159, 160, 639, 640, 641, 5000, len(SAMPLES)])
@pytest.mark.parametrize("offset", [0, 0.25])
def test_the_librarys_own_stream_equals_a_file_however_it_is_cut(length, offset):
    tracker, samples = Tracker(threads=1), SAMPLES[len(SAMPLES) - length :] + np.float32(offset)
    stream, cuts = (
        tracker.stream(16000, threshold=0.8),
        np.sort(np.random.default_rng(length).integers(0, length + 1, 12)),
    )
    found, expected = (
        joined([*map(stream.push, np.split(samples, cuts)), stream.flush()]),
        tracker.track(samples, 16000, threshold=0.8),
    )
    assert_identical(found, expected)


def test_tracks_that_are_kept_are_never_written_again():
    stream = Tracker().stream(16000)
    kept = [stream.push(chunk) for chunk in np.tile(SAMPLES, 3).reshape(-1, 160)]
    assert_identical(joined([*kept, stream.flush()]), edgepitch.track(np.tile(SAMPLES, 3), 16000))


@pytest.mark.parametrize("threads", [1, 3])
def test_a_stream_in_a_group_is_identical_to_itself_alone(threads):
    tracker, audio = Tracker(threads=threads), SAMPLES.reshape(12, -1).repeat(5, axis=0)
    group = tracker.streams(len(audio), 16000)
    parts = [*map(group.push, np.split(audio, [160, 320, 1000, 1320], axis=1)), group.flush()]
    for row in (0, 21, 59):
        assert_identical(joined([part[row] for part in parts]), tracker.track(audio[row], 16000))


def test_fading_sound_leaves_no_denormal_in_the_state():
    session = KernelRunner(WEIGHTS).session(())
    session.run((SAMPLES * np.geomspace(1, 1e-30, len(SAMPLES)))[None].astype(np.float32))
    session.run(np.zeros((1, 20 * 16000), np.float32))
    state = np.abs(session._states[0, 64:])  # after its counters
    assert state.any() and not (state[state > 0] < np.finfo(np.float32).tiny).any()


@pytest.mark.parametrize(
    "settings",
    [
        {"channels": 5, "memory": 7, "early": [[1, 3]], "late": [[5, 40]]},
        {"channels": 50, "memory": 100, "early": [[1, 1], [2, 2]], "late": [[3, 7], [1, 1], [9, 1]]},
    ],
)
def test_sizes_come_from_the_weights(settings, tmp_path, monkeypatch):
    torch = pytest.importorskip("torch")
    from edgepitch.exporting.kernel_weights import kernel_weights
    from edgepitch.networks.registry import create_network
    from tests.backends.running import estimate, torch_backend

    torch.manual_seed(0)
    network = create_network("combnet", {"hearing": "full", **settings}).eval()
    for parameter in network.parameters():
        parameter.data += 0.03 * torch.randn_like(parameter)
    (tmp_path / "odd.weights").write_bytes(kernel_weights(network, {}))
    expected = estimate(torch_backend(network), SAMPLES)
    for isa in ("", "portable"):
        monkeypatch.setenv("EDGEPITCH_ISA", isa)
        found = KernelRunner(tmp_path / "odd.weights").session(()).run(SAMPLES[None])
        np.testing.assert_allclose(found["confidence"][0, 2:], expected.confidence[:298], atol=1e-3)
        assert np.median(np.abs(cents_between(found["frequency"][0, 2:], expected.frequency[:298]))) < 0.05


def test_weights_that_miss_their_stored_answer_give_way_to_onnx_runtime(tmp_path):
    pytest.importorskip("torch")
    from edgepitch.checkpoints import load_checkpoint
    from edgepitch.exporting import kernel_weights
    from edgepitch.model_files.metadata import read_metadata

    for form in FORMS:
        shutil.copy(file_of(WEIGHTS.with_suffix(""), form), tmp_path)
    network, answer = load_checkpoint("combnet"), kernel_weights._answer
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kernel_weights, "_answer", lambda it: {name: 1.01 * each for name, each in answer(it).items()})
        (tmp_path / WEIGHTS.name).write_bytes(kernel_weights.kernel_weights(network, read_metadata(WEIGHTS)))
    with pytest.warns(EdgepitchWarning, match=r"native back end cannot be had.*answer"):
        assert Tracker(tmp_path).backend == "onnxruntime"
    with pytest.raises(EdgepitchError, match="answer"):
        Tracker(tmp_path, "native")


@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (lambda content: content[:-1], "damaged"),
        (lambda content: content[:-1] + b"?", "damaged"),
        (lambda content: content[:8] + b"\2" + content[9:], "Upgrade"),
        (lambda content: content[:9], "not a file of weights"),
    ],
)
def test_a_damaged_file_names_its_remedy(tmp_path, spoil, said):
    (tmp_path / "a.weights").write_bytes(spoil(WEIGHTS.read_bytes()))
    with pytest.raises(EdgepitchError, match=said):
        Tracker(tmp_path / "a.weights")


def test_what_the_kernel_cannot_run_is_an_error(monkeypatch):
    with pytest.raises(EdgepitchError, match="has none"):
        Tracker("combnet.int8", "native")
    with pytest.raises(EdgepitchError, match="Only the native"):
        Tracker(WEIGHTS, "cpu")
    monkeypatch.setenv("EDGEPITCH_ISA", "avx")
    with pytest.raises(EdgepitchError, match="EDGEPITCH_ISA"):
        Tracker(backend="native")


@pytest.fixture
def without_a_compiler(monkeypatch, tmp_path):
    (tmp_path / "why").write_text("there was no C compiler named cc")
    monkeypatch.setattr(library, "LIBRARY", tmp_path / "absent")
    monkeypatch.setattr(library, "WHY_MISSING", tmp_path / "why")
    library.library.cache_clear()
    yield
    library.library.cache_clear()


@pytest.mark.filterwarnings("error")
def test_without_a_compiler_auto_is_onnx_runtime_and_the_rest_say_why(without_a_compiler):
    assert Tracker().backend == "onnxruntime"
    with pytest.raises(EdgepitchError, match=r"no C compiler.*gcc"):
        Tracker(bundled_model(), "native")
    (finding,) = (it for it in edgepitch.doctor().findings if it.name == "kernel")
    assert finding.status == "warning" and "slower" in finding.detail and "gcc" in finding.remedy


def _group_in_a_child(tracker, results):
    results.put(tracker.streams(64, 16000).push(np.tile(SAMPLES[:3200], (64, 1)))[-1])


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_tracker_whose_threads_have_run_survives_a_fork_and_a_pickle():
    tracker, context = Tracker(threads=2), multiprocessing.get_context("fork")
    _group_in_a_child(tracker, results := context.Queue())
    child = context.Process(target=_group_in_a_child, args=(tracker, results), daemon=True)
    child.start()
    assert_identical(results.get(timeout=60), results.get(timeout=60))
    assert pickle.loads(pickle.dumps(tracker)).backend == "native"
