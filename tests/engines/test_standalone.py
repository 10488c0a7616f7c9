"""Building and checking the engines of a standalone file."""

import collections
import contextlib
import shutil
import sys

import numpy as np
import pytest

import edgepitch
from edgepitch.description import Context
from edgepitch.engines import compile_check, weak_typing
from edgepitch.engines.cast_folding import with_casts_folded
from edgepitch.engines.compiler import Compiler
from edgepitch.engines.fixed_sizes import with_sizes_fixed
from edgepitch.engines.verification import verify_standalone
from edgepitch.errors import EdgepitchError, EdgepitchWarning
from edgepitch.runtime.backend import Use
from edgepitch.runtime.cpu.standalone import OnnxStandalone
from edgepitch.runtime.gpu.profiles import CallSizes
from edgepitch.runtime.gpu.standalone_engines import StandaloneEngines
from edgepitch.runtime.gpu.tensorrt_library import library_of, load_tensorrt
from edgepitch.runtime.gpu.uses import prefers_plain
from edgepitch.runtime.model_file import PRECISIONS, bundled_model, read_description
from edgepitch.runtime.standalone import standalone_of
from tests.engines.graphs import describe, write_graph
from tests.engines.rtx_layers import compiled_layers
from tests.simulated_gpu import simulated_gpu
from tests.simulated_gpu.providers import simulated_providers

onnx = pytest.importorskip("onnx")

FILES = {precision: standalone_of(bundled_model(precision)) for precision in PRECISIONS}
DESCRIPTION = read_description(FILES["fp32"])
TONE = np.sin(2 * np.pi * 220 / 16_000 * np.arange(8000))


def test_fixing_sizes_changes_only_the_inputs_shapes():
    stored = FILES["fp16"].read_bytes()
    expected = onnx.load_from_string(stored)
    audio, state = (value.type.tensor_type.shape.dim for value in expected.graph.input)
    audio[0].dim_value, audio[1].dim_value, state[0].dim_value = 200, 320, 200
    assert onnx.load_from_string(with_sizes_fixed(stored, {"streams": 200, "samples": 320})) == expected


@pytest.mark.parametrize("fault", ["", "ignores-pins"])
def test_weak_typing_keeps_spectra_and_decoding_in_fp32(fault):
    model, sizes = FILES["fp16"], CallSizes.files(DESCRIPTION, 128)
    with simulated_gpu("8.5", fault=fault):
        engine = Compiler(load_tensorrt()).compile(model, batch=128, workspace_mib=64)
        assert (b"/half" in engine) == bool(fault)  # the simulator's mark on an FP32 tensor that it has lowered
        outcome = pytest.raises(EdgepitchError, match="discarded") if fault else contextlib.nullcontext()
        with contextlib.closing(StandaloneEngines(model, 128, lambda _: engine)) as engines, outcome:
            verify_standalone(engines.session(1, scores=True, sizes=[sizes]), model, sizes)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda step: step._replace(frequency=1.002 * step.frequency), "decodes its own scores wrongly"),
        (lambda step: step._replace(confidence=np.nan * step.confidence), "infinity or NaN"),
        (lambda step: type(step)(*(part[[0, 1, 2, 3, 4, 5, 6, 0]] for part in step)), "differs from ONNX Runtime"),
    ],
)
def test_verification_sees_a_wrong_decoder_and_a_wrong_last_stream(spoil, message):
    session = OnnxStandalone(FILES["fp32"], 1).session(8, scores=True)
    session.run_all = lambda calls: map(spoil, map(session.run, calls))
    with pytest.raises(EdgepitchError, match=message):
        verify_standalone(session, FILES["fp32"], CallSizes(1, 8, 320, 16_000))


def test_only_a_model_with_context_keeps_its_plain_graph_and_only_for_files(tmp_path):
    plain, standalone = tmp_path / "plain", tmp_path / "standalone"
    assert describe("context").context != Context()
    kinds = ("frame-wise", "context", "stateful")
    kept = [(kind, use) for kind in kinds for use in Use if prefers_plain(describe(kind), plain, standalone, use)]
    assert kept == [("context", Use.FILE)]
    assert not prefers_plain(describe("context"), standalone, standalone, Use.FILE)


@pytest.mark.slow
def test_a_standalone_file_that_does_not_build_gives_way_unless_it_was_named(empty_cache):
    with simulated_gpu(fault="no-standalone"):
        with pytest.warns(EdgepitchWarning, match="so it runs the plain graph.*ForeignNode"):
            tracker = edgepitch.Tracker(backend="tensorrt")
        with tracker:
            assert np.median(tracker.stream(16_000).push(TONE).frequency) == pytest.approx(220, rel=0.01)
        with pytest.warns(EdgepitchWarning, match="so it runs the plain graph"):
            assert edgepitch.build("combnet", device="cuda")[0].key.profiles == ((1, 1), (1, 128))
        with pytest.raises(EdgepitchError, match="ForeignNode"):
            edgepitch.Tracker(FILES["fp32"], "tensorrt")


def test_a_file_that_is_replaced_under_a_tracker_is_not_run(tmp_path):
    model = shutil.copy(FILES["fp32"], tmp_path)
    with simulated_providers(), edgepitch.Tracker(model, "ort-tensorrt") as tracker:
        shutil.copy(write_graph(tmp_path), model)
        with pytest.raises(EdgepitchError, match="has been replaced"):
            tracker.streams(2, 16_000)


def test_onnx_runtime_keeps_the_state_on_the_device_and_fetches_no_scores():
    with simulated_providers() as opened, edgepitch.Tracker(backend="ort-cuda") as tracker:
        tracker.track(TONE, 16_000)
    assert [graph.output_devices for graph in opened] == [
        {"frequency": "cpu", "confidence": "cpu", "next_state": "cuda"}
    ]


def test_the_tensorrt_provider_is_not_given_spectra_that_it_might_lower_to_fp16():
    with simulated_providers(), edgepitch.Tracker("combnet.fp16", "ort-tensorrt") as tracker:
        assert [use for use in Use if tracker._backend.standalone(use)] == [Use.GROUP]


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
        layers = compiled_layers(FILES[precision], CallSizes.live(DESCRIPTION, streams))
        kinds = collections.Counter(layer["LayerType"] for layer in layers)
        del kinds["signal"], kinds["wait"]  # between TensorRT's own streams, which a capture follows
        assert set(kinds) <= {"kgen", "gemm", "correlation", "runtime_fusion"} and 20 < sum(kinds.values()) < 70, kinds

    @pytest.mark.slow
    def test_a_free_length_brings_branches_and_copies_to_the_host(self):
        layers = compiled_layers(FILES["fp16"], CallSizes.files(DESCRIPTION, 2))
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
