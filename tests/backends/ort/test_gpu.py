"""ONNX Runtime's GPU providers beyond the contract. The simulation covers their choice and options, not kernels."""

import hashlib
import os

import onnxruntime
import pytest

from edgepitch.backends.selection import open_backend
from edgepitch.errors import EdgepitchError, EdgepitchWarning
from edgepitch.model_files.names import bundled_model
from tests.backends.graphs import random_features
from tests.backends.running import session_of
from tests.simulated_gpu.providers import CPU, CUDA, TENSORRT, simulated_providers


@pytest.mark.parametrize("provider", ["cuda", "tensorrt"])
def test_the_cpu_package_gets_the_swap(models, monkeypatch, provider):
    monkeypatch.setattr(onnxruntime, "get_available_providers", lambda: [CPU])
    with pytest.raises(EdgepitchError, match="pip uninstall -y onnxruntime onnxruntime-gpu && "):
        open_backend(models["fp32"], f"ort-{provider}")


@pytest.mark.parametrize(("provider", "broken"), [("cuda", [CUDA]), ("tensorrt", [TENSORRT])])
def test_a_provider_that_fails_to_load_is_not_replaced(models, provider, broken):
    with simulated_providers(broken=broken), pytest.raises(EdgepitchError, match="libraries did not load"):
        open_backend(models["fp32"], f"ort-{provider}")


def test_nodes_left_to_the_cpu_are_announced(models):
    with simulated_providers(cpu_nodes=True), pytest.warns(EdgepitchWarning, match="to the CPU"):
        assert open_backend(models["fp32"], "ort-cuda").name == "ort-cuda (some nodes on the CPU)"


def test_state_stays_on_the_device_and_a_failed_run_does_not_move_to_the_cpu(models):
    with simulated_providers() as opened:
        session_of(open_backend(models["fp16"], "ort-cuda")).run(random_features(3))
    assert opened[0].output_devices == {"scores": "cpu", "next_state_0": "cuda", "next_state_1": "cuda"}
    assert not opened[0].falls_back


def test_the_cuda_provider_does_not_pretend_to_int8(models):
    with simulated_providers(), pytest.raises(EdgepitchError, match="INT8 file in FP32"):
        open_backend(models["int8"], "ort-cuda")


def test_the_tensorrt_provider_has_one_profile_and_never_meets_a_damaged_engine(models, empty_cache):
    with simulated_providers() as opened:
        open_backend(models["int8"], "ort-tensorrt")
        open_backend(models["int8"], "ort-tensorrt")
        next(empty_cache.glob("*/*.engine")).write_text("half")
        open_backend(models["int8"], "ort-tensorrt")
    assert [session.built for session in opened] == [True, False, True]
    options = opened[0].options[TENSORRT]
    assert (options["trt_int8_enable"], options["trt_fp16_enable"]) == (True, False)
    assert (options["trt_profile_min_shapes"], options["trt_profile_max_shapes"]) == (
        "features:1x64",
        "features:128x64",
    )


def test_a_version_1_record_vouches_for_the_providers_engine(models, empty_cache):
    record = '{"version": 1, "files": {"graph_sm87.engine": "%s"}}'
    with simulated_providers() as opened:
        open_backend(models["fp32"], "ort-tensorrt")
        next(empty_cache.glob("*/verified.json")).write_text(record % hashlib.sha256(b"whole").hexdigest())
        open_backend(models["fp32"], "ort-tensorrt")
    assert not opened[1].built


def test_the_tensorrt_provider_meets_no_fp16_in_an_int8_file(empty_cache):
    onnx = pytest.importorskip("onnx")
    with simulated_providers() as opened:
        open_backend(bundled_model("int8"), "ort-tensorrt")
    constants = onnx.load_from_string(opened[0].model).graph.initializer
    assert onnx.TensorProto.FLOAT16 not in {tensor.data_type for tensor in constants}


def test_a_wheel_without_the_tensorrt_provider_is_not_installed_again(models, monkeypatch):
    monkeypatch.setattr(onnxruntime, "get_available_providers", lambda: [CUDA, CPU])
    with pytest.raises(EdgepitchError, match="Choose the tensorrt back end") as raised:
        open_backend(models["fp32"], "ort-tensorrt")
    assert "pip" not in str(raised.value)


def test_the_tensorrt_provider_builds_with_tf32_off(models, empty_cache, monkeypatch):
    monkeypatch.delenv("NVIDIA_TF32_OVERRIDE", raising=False)
    with simulated_providers() as opened:
        open_backend(models["fp32"], "ort-tensorrt")
    assert opened[0].tf32 == os.environ["NVIDIA_TF32_OVERRIDE"] == "0"


def test_the_warning_names_the_layer_that_the_cuda_provider_lacks():
    with simulated_providers(cpu_nodes=True), pytest.warns(EdgepitchWarning, match="ReLU RNN"):
        open_backend("combnet", "ort-cuda")
