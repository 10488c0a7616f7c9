"""Building and checking the engines of a standalone file."""

import collections
import contextlib
import shutil
import sys
from unittest import mock

import numpy as np
import pytest
import soundfile

import edgepitch
from edgepitch.backends.backend import Backend, Use
from edgepitch.backends.ort.cpu import CpuRunner
from edgepitch.backends.tensorrt import weak_typing
from edgepitch.backends.tensorrt.building import compile_check
from edgepitch.backends.tensorrt.compiler import Compiler
from edgepitch.backends.tensorrt.library import library_of, load_tensorrt
from edgepitch.backends.tensorrt.runner import TensorRTRunner
from edgepitch.backends.verification import verify
from edgepitch.errors import EdgepitchError, EdgepitchWarning
from edgepitch.inference.profiles import Profile
from edgepitch.model_files.names import PRECISIONS, STANDALONE, bundled_model, sibling
from edgepitch.model_files.rewriting import with_casts_folded, with_sizes_fixed
from edgepitch.model_files.signatures import Plain, Standalone, read_signature
from edgepitch.tracking.tracker import backend_of
from tests.backends.graphs import describe, write_graph
from tests.backends.tensorrt.rtx_layers import compiled_layers
from tests.simulated_gpu import simulated_gpu
from tests.simulated_gpu.providers import simulated_providers

onnx = pytest.importorskip("onnx")

FILES = {precision: sibling(bundled_model(precision), STANDALONE[precision]) for precision in PRECISIONS}
SIGNATURE = read_signature(FILES["fp32"])
TONE = np.sin(2 * np.pi * 220 / 16_000 * np.arange(8000))


def test_fixing_sizes_changes_only_the_inputs_shapes():
    stored = FILES["fp16"].read_bytes()
    expected = onnx.load_from_string(stored)
    audio, state = (value.type.tensor_type.shape.dim for value in expected.graph.input)
    audio[0].dim_value, audio[1].dim_value, state[0].dim_value = 200, 320, 200
    assert onnx.load_from_string(with_sizes_fixed(stored, {"streams": 200, "samples": 320})) == expected


@pytest.mark.parametrize("fault", ["", "ignores-pins"])
def test_weak_typing_keeps_spectra_and_decoding_in_fp32(fault):
    model, sizes = FILES["fp16"], Profile.batches(SIGNATURE, 128)
    with simulated_gpu("8.5", fault=fault):
        engine = Compiler(load_tensorrt()).compile(model, sizes, workspace_mib=64)
        assert (b"/half" in engine) == bool(fault)  # the simulator's mark on an FP32 tensor that it has lowered
        outcome = pytest.raises(EdgepitchError, match="discarded") if fault else contextlib.nullcontext()
        with contextlib.closing(TensorRTRunner(model)) as runner, outcome:
            runner.add_engine(sizes, engine)
            verify(lambda _: runner.session([sizes], scores=True), model.read_bytes(), sizes)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda step: {**step, "frequency": 1.002 * step["frequency"]}, "decodes its own scores wrongly"),
        (lambda step: {**step, "confidence": np.nan * step["confidence"]}, "infinity or NaN"),
        (
            lambda step: {name: part[[0, 1, 2, 3, 4, 5, 6, 0]] for name, part in step.items()},
            "differs from ONNX Runtime",
        ),
    ],
)
def test_verification_sees_a_wrong_decoder_and_a_wrong_last_stream(spoil, message):
    session = CpuRunner(FILES["fp32"]).session([profile := Profile((1, 320), (8, 16_000))], 8, scores=True)
    session.run_all = lambda calls: map(spoil, map(session.run, calls))
    with pytest.raises(EdgepitchError, match=message):
        verify(lambda _: session, FILES["fp32"].read_bytes(), profile)


def standalone_uses(backend):
    return [use for use in Use if isinstance(backend.route(use).runner.signature, Standalone)]


@pytest.mark.parametrize(
    ("kind", "precision", "on_gpu", "uses"),
    [
        ("frame-wise", "fp32", True, list(Use)),
        ("stateful", "int8", True, list(Use)),
        ("context", "fp32", True, [Use.LIVE, Use.GROUP]),
        ("frame-wise", "fp32", False, []),
        ("stateful", "int8", False, []),
        ("stateful", "fp32", False, [Use.FILES, Use.GROUP]),  # whole blocks would delay its stream
        ("context", "fp32", False, [Use.GROUP]),
    ],
)
def test_which_uses_take_the_standalone_graph(kind, precision, on_gpu, uses):
    description = describe(kind, precision)
    runners = [mock.Mock(signature=signature) for signature in (Plain(description), Standalone(description, 1))]
    assert standalone_uses(Backend(None, runners, 128, on_gpu=on_gpu)) == uses
    assert standalone_uses(Backend(None, runners[1:], 128, on_gpu=on_gpu)) == list(Use)


@pytest.mark.slow
def test_a_standalone_file_that_does_not_build_gives_way_unless_it_was_named(empty_cache):
    with simulated_gpu(fault="no-standalone"):
        with pytest.warns(EdgepitchWarning, match="so it runs the plain graph.*ForeignNode"):
            with edgepitch.Tracker(backend="tensorrt") as tracker:
                assert np.median(tracker.stream(16_000).push(TONE).frequency) == pytest.approx(220, rel=0.01)
            assert edgepitch.build("combnet", device="cuda")[0].key.profiles == ((1, 128),)
        with pytest.raises(EdgepitchError, match="ForeignNode"):
            edgepitch.Tracker(FILES["fp32"], "tensorrt")


def test_an_engine_for_several_streams_that_fails_costs_no_file_and_is_not_built_again(empty_cache, tmp_path, capsys):
    for index in range(18):
        soundfile.write(tmp_path / f"{index}.wav", TONE[:2000], 16_000)
    with simulated_gpu(fault="one-stream-only"):
        for said in ("on 1 to 16 streams", "An earlier build failed.*edgepitch build"):
            with pytest.warns(EdgepitchWarning, match=said) as warned:
                report = edgepitch.track_files(tmp_path, tmp_path / "out", backend="tensorrt")
            assert (len(report.written), len(warned)) == (18, 1)
        assert capsys.readouterr().err.count("1 to 16 streams") == 1
        with edgepitch.Tracker(backend="tensorrt") as tracker, pytest.warns(EdgepitchWarning, match="on 2 streams"):
            track = tracker.streams(2, 16_000).push([TONE, TONE])[1]
            assert isinstance(backend_of(tracker).route(Use.FILE).runner.signature, Standalone)
    assert np.median(track.frequency) == pytest.approx(220, rel=0.01)


def test_a_file_that_is_replaced_under_a_tracker_changes_nothing(tmp_path):
    model = shutil.copy(FILES["fp32"], tmp_path)
    with simulated_providers(), edgepitch.Tracker(model, "ort-tensorrt") as tracker:
        shutil.copy(write_graph(tmp_path), model)
        assert np.median(tracker.streams(2, 16_000).push([TONE, TONE])[0].frequency) == pytest.approx(220, rel=0.01)


def test_onnx_runtime_keeps_the_state_on_the_device_and_fetches_no_scores():
    with simulated_providers() as opened, edgepitch.Tracker(backend="ort-cuda") as tracker:
        tracker.track(TONE, 16_000)
    assert [graph.output_devices for graph in opened] == [
        {"frequency": "cpu", "confidence": "cpu", "next_state": "cuda"}
    ]


def test_the_tensorrt_provider_is_not_given_spectra_that_it_might_lower_to_fp16():
    with simulated_providers(), edgepitch.Tracker("combnet.fp16", "ort-tensorrt") as tracker:
        assert standalone_uses(backend_of(tracker)) == [Use.GROUP]


class TestWithTheRealTensorRTRTX:
    @pytest.fixture(autouse=True)
    def rtx(self, monkeypatch):
        monkeypatch.setitem(sys.modules, "tensorrt", None)
        pytest.importorskip("tensorrt_rtx")

    @pytest.mark.slow
    @pytest.mark.parametrize("precision", PRECISIONS)
    def test_each_precision_compiles(self, precision):
        assert compile_check(FILES[precision]).startswith("TensorRT-RTX")

    @pytest.mark.parametrize(
        ("precision", "streams"),
        [("fp16", 1), *(pytest.param(*it, marks=pytest.mark.slow) for it in [("fp32", 1), ("int8", 1), ("fp16", 128)])],
    )
    def test_the_live_step_is_kernels_alone_with_no_branch_and_no_copy_to_the_host(self, precision, streams):
        layers = compiled_layers(FILES[precision], Profile.live(SIGNATURE, streams))
        kinds = collections.Counter(layer["LayerType"] for layer in layers)
        del kinds["signal"], kinds["wait"]  # between TensorRT's own streams, which a capture follows
        assert set(kinds) <= {"kgen", "gemm", "correlation", "runtime_fusion"} and 20 < sum(kinds.values()) < 70, kinds

    @pytest.mark.slow
    def test_a_free_length_brings_branches_and_copies_to_the_host(self):
        layers = compiled_layers(FILES["fp16"], Profile.batches(SIGNATURE, 2))
        assert {"cjmp", "copy"} <= {layer["LayerType"] for layer in layers}

    def test_the_fp16_that_weak_typing_traces_is_what_the_real_parser_infers(self, monkeypatch):
        monkeypatch.setattr(weak_typing, "_is_cast", lambda trt, layer: layer.type == trt.LayerType.CAST)
        rtx = library_of(sys.modules["tensorrt_rtx"])
        builder = rtx.trt.Builder(rtx.logger)
        network = builder.create_network(0)
        parser = rtx.trt.OnnxParser(network, rtx.logger)
        assert parser.parse(with_casts_folded(FILES["fp16"].read_bytes()))
        layers = [network.get_layer(index) for index in range(network.num_layers)]
        tensors = [layer.get_output(index) for layer in layers for index in range(layer.num_outputs)]
        halves = {tensor.name for tensor in tensors if tensor.dtype == rtx.trt.float16}
        assert len(halves) > 20 and weak_typing._half_tensors(rtx.trt, layers) == halves
