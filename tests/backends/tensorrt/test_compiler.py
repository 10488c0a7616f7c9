import dataclasses
import json
import signal
import sys

import numpy as np
import pytest

from edgepitch.backends.tensorrt import weak_typing
from edgepitch.backends.tensorrt.building import compile_check
from edgepitch.backends.tensorrt.compiler import Compiler
from edgepitch.backends.tensorrt.layers import check_layers, count_layers
from edgepitch.backends.tensorrt.library import LOG, library_of, load_tensorrt
from edgepitch.description import Context
from edgepitch.errors import EdgepitchError
from edgepitch.inference.profiles import Profile
from edgepitch.model_files.names import bundled_model
from edgepitch.model_files.rewriting import with_casts_folded
from edgepitch.model_files.signatures import Plain
from tests.backends.graphs import KINDS, WINDOW, describe, write_graph
from tests.backends.tensorrt.rtx_layers import compiled_layers
from tests.simulated_gpu import VERSIONS, simulated_gpu
from tests.simulated_gpu.runtime import header_of

PINNED = ["FP16", "OBEY_PRECISION_CONSTRAINTS"]


def compiled(model, **options):
    return header_of(Compiler(load_tensorrt()).compile(model, Profile((1,), (128,)), workspace_mib=64, **options))


def layers_of(header):
    return count_layers(json.dumps({"Layers": header["layers"]}))


def test_profiles_cover_a_live_frame_and_a_batch():
    context = Context(past=10, future=5, multiple=4, minimum=8)
    alone, in_context = Plain(describe("frame-wise")), Plain(dataclasses.replace(describe("context"), context=context))
    assert (Profile.live(alone).limits, Profile.batches(alone, 128).limits) == ((1, 1), (1, 128))
    assert (Profile.live(in_context).limits, Profile.batches(in_context, 128).limits) == ((8, 20), (8, 148))


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize(
    ("precision", "weak_flags", "layers"),
    [("fp32", [], {"fp32": 3}), ("fp16", PINNED, {"fp32": 2, "fp16": 1}), ("int8", ["INT8"], {"fp32": 2, "int8": 1})],
)
def test_every_version_follows_the_graphs_types(models, version, precision, weak_flags, layers):
    with simulated_gpu(version):
        header = compiled(models[precision])
    assert header["strongly_typed"] != version.startswith("8")
    assert header["flags"] == ([] if header["strongly_typed"] else weak_flags)  # and never TF32
    assert layers_of(header) == layers
    assert header["workspace"] == 64 << 20
    assert header["profiles"] == [{"features": [[1, WINDOW], [128, WINDOW]]}]


def test_constants_stored_as_fp16_do_not_make_an_fp32_graph_half(models, tmp_path):
    onnx = pytest.importorskip("onnx")
    model = onnx.load(models["fp32"])
    stored = model.graph.initializer[0]
    model.graph.node.insert(0, onnx.helper.make_node("Cast", ["half"], [stored.name], to=onnx.TensorProto.FLOAT))
    stored.CopyFrom(onnx.numpy_helper.from_array(onnx.numpy_helper.to_array(stored).astype("f2"), "half"))
    onnx.save(model, tmp_path / "compact.onnx")
    with simulated_gpu("8.5"):
        assert compiled(tmp_path / "compact.onnx")["flags"] == []


@pytest.mark.parametrize("precision", ["fp32", "fp16", "int8"])
def test_folding_the_bundled_models_casts_changes_no_number(precision):
    onnx = pytest.importorskip("onnx")
    stored = bundled_model(precision).read_bytes()
    folded = with_casts_folded(stored)
    onnx.checker.check_model(folded, full_check=True)
    before, after = (onnx.load_from_string(model).graph for model in (stored, folded))
    expected = {tensor.name: onnx.numpy_helper.to_array(tensor) for tensor in before.initializer}
    casts = [node for node in before.node if node.op_type == "Cast" and node.input[0] in expected]
    expected.update({node.output[0]: expected[node.input[0]].astype("f4") for node in casts})
    assert casts and list(after.node) == [node for node in before.node if node not in casts]
    for tensor in after.initializer:
        np.testing.assert_array_equal(onnx.numpy_helper.to_array(tensor), expected[tensor.name], strict=True)


def test_pins_that_no_kernel_obeys_become_preferences(models):
    with simulated_gpu("8.5", fault="cannot-obey"):
        header = compiled(models["fp16"])
    assert (header["flags"], layers_of(header)) == (["FP16", "PREFER_PRECISION_CONSTRAINTS"], {"fp32": 2, "fp16": 1})


def test_a_graph_that_strong_typing_refuses_is_pinned_instead_where_that_exists(models):
    with simulated_gpu("10.3", fault="weak-typing-only"):
        header = compiled(models["fp16"])
    assert (header["flags"], layers_of(header)) == (PINNED, {"fp32": 2, "fp16": 1})
    with simulated_gpu("11", fault="weak-typing-only"), pytest.raises(EdgepitchError, match="same input types"):
        compiled(models["fp16"])


@pytest.mark.parametrize(("version", "attempts"), [("8.5", 2), ("8.6", 2), ("10.3", 2), ("11", 1)])
@pytest.mark.parametrize("precision", ["fp32", "fp16", "int8"])
def test_each_attempt_differs_from_all_before_it(models, version, attempts, precision):
    with simulated_gpu(version, fault="build-memory") as gpu, pytest.raises(EdgepitchError):
        compiled(models[precision])
    assert len(set(gpu.builds)) == len(gpu.builds) == attempts + (precision == "fp16" and version != "11")


@pytest.mark.parametrize(("fault", "settings"), [("", [True]), ("preview-fails", [True, False])])
def test_tensorrt_8_5_tries_faster_dynamic_shapes_first(models, fault, settings):
    with simulated_gpu("8.5", fault=fault) as gpu:
        compiled(models["int8"])
    assert [faster for *_, faster in gpu.builds] == settings


def test_a_graph_that_the_parser_refuses_is_not_tried_again(tmp_path, caplog):
    with simulated_gpu("8.5"), pytest.raises(EdgepitchError, match="cannot read"):
        compiled(write_graph(tmp_path, precision="int8", int32_bias=True))
    assert caplog.text.count("failed: ") == 1


def test_ctrl_c_stops_the_compile_check(models):
    with simulated_gpu("8.5", interrupt=("build", signal.SIGINT)), pytest.raises(KeyboardInterrupt):
        compile_check(models["fp32"])


def test_timings_carry_over_and_damaged_ones_are_replaced(models, tmp_path):
    timings = tmp_path / "gpu.timing"
    with simulated_gpu("8.5"):
        compiled(models["fp32"], timing_file=timings)
        compiled(models["fp16"], timing_file=timings)
        assert timings.read_bytes() == b"++"
        timings.write_bytes(b"from another GPU")
        compiled(models["fp32"], timing_file=timings)
        assert timings.read_bytes() == b"+"


def test_a_failed_build_gives_the_loggers_reason(models):
    with simulated_gpu("8.5", fault="build-memory"), pytest.raises(EdgepitchError, match=r"out of memory.*batch"):
        compiled(models["fp32"])


def test_without_a_driver_the_error_quotes_cuda_and_the_check_is_skipped(models, monkeypatch):
    monkeypatch.setitem(sys.modules, "tensorrt_rtx", None)
    with simulated_gpu("8.5", fault="no-driver"):
        with pytest.raises(EdgepitchError, match=r"error: 35.*edgepitch doctor"):
            compiled(models["fp32"])
        assert compile_check(models["fp32"]) is None
    with simulated_gpu("8.5"):
        assert compile_check(models["fp32"]) == "TensorRT 8.5.2.2"


class TestWithTheRealTensorRTRTX:
    @pytest.fixture(autouse=True)
    def rtx(self, monkeypatch):
        monkeypatch.setitem(sys.modules, "tensorrt", None)
        return library_of(pytest.importorskip("tensorrt_rtx"))

    @pytest.mark.parametrize(("kind", "precision"), list(zip(KINDS, ["int8", "fp32", "fp16"])))
    def test_graphs_compile(self, rtx, tmp_path, kind, precision):
        assert compile_check(write_graph(tmp_path, kind, precision)) == f"TensorRT-RTX {rtx.version}"

    def test_the_fp16_that_weak_typing_traces_is_what_the_real_parser_infers(self, rtx, models, monkeypatch):
        monkeypatch.setattr(weak_typing, "_is_cast", lambda trt, layer: layer.type == trt.LayerType.CAST)
        builder = rtx.trt.Builder(rtx.logger)
        network = builder.create_network(0)
        parser = rtx.trt.OnnxParser(network, rtx.logger)
        assert parser.parse_from_file(str(models["fp16"]))
        layers = [network.get_layer(index) for index in range(network.num_layers)]
        halves = {layer.get_output(0).name for layer in layers if layer.get_output(0).dtype == rtx.trt.float16}
        assert len(halves) >= 4 and weak_typing._half_tensors(rtx.trt, layers) == halves

    def test_the_layers_of_a_real_engine_show_whether_it_has_its_precision(self):
        counts = {
            precision: count_layers(json.dumps({"Layers": compiled_layers(bundled_model(precision))}))
            for precision in ("fp32", "fp16", "int8")
        }
        assert all(counts[precision][precision] > 1 for precision in counts)
        with pytest.raises(EdgepitchError, match="no layer in INT8"):
            check_layers(counts["fp32"], "int8")

    @pytest.mark.parametrize("interrupt", ["signal", "exception"])
    def test_an_interrupt_in_the_logger_outlives_the_real_bindings(self, models, monkeypatch, interrupt):
        def log(*_):
            if interrupt == "exception":
                raise KeyboardInterrupt
            signal.raise_signal(signal.SIGINT)

        compiler = Compiler(library_of(sys.modules["tensorrt_rtx"]))
        monkeypatch.setattr(LOG, "log", log)
        with pytest.raises(KeyboardInterrupt):
            compiler.compile(models["fp32"], Profile((1,), (1,)), workspace_mib=64)

    def test_an_int32_bias_is_refused_in_the_parsers_words(self, tmp_path):
        with pytest.raises(EdgepitchError, match=r"(?s)DequantizeLinear.*edgepitch export"):
            compile_check(write_graph(tmp_path, "frame-wise", "int8", int32_bias=True))

    def test_build_says_why_it_makes_no_engine(self, cli, models, empty_cache):
        outcome = cli("build", models["fp16"])
        assert outcome.code == 1
        assert "TensorRT-RTX" in outcome.err and "could not verify" in outcome.err
        assert not empty_cache.exists()
