"""ONNX Runtime's GPU providers beyond the contract. The simulation covers their choice and options, not kernels."""

import hashlib

import onnxruntime
import pytest

from edgepitch.backends.onnx_gpu import OnnxGpuBackend
from edgepitch.backends.onnx_providers import PROVIDERS
from edgepitch.errors import EdgepitchError, EdgepitchWarning
from edgepitch.runtime.model_file import bundled_model
from tests.engines.conftest import empty_cache, models  # noqa: F401  (fixtures)
from tests.engines.graphs import random_features
from tests.simulated_gpu.providers import CPU, CUDA, TENSORRT, simulated_providers

# ruff: noqa: F811


@pytest.mark.parametrize("provider", PROVIDERS)
def test_the_cpu_package_gets_the_swap(models, monkeypatch, provider):
    monkeypatch.setattr(onnxruntime, "get_available_providers", lambda: [CPU])
    with pytest.raises(EdgepitchError, match="pip uninstall -y onnxruntime onnxruntime-gpu && "):
        OnnxGpuBackend(models["fp32"], provider)


@pytest.mark.parametrize(("provider", "broken"), [("cuda", [CUDA]), ("tensorrt", [TENSORRT])])
def test_a_provider_that_fails_to_load_is_not_replaced(models, provider, broken):
    with simulated_providers(broken=broken), pytest.raises(EdgepitchError, match="libraries did not load"):
        OnnxGpuBackend(models["fp32"], provider)


def test_nodes_left_to_the_cpu_are_announced(models):
    with simulated_providers(cpu_nodes=True), pytest.warns(EdgepitchWarning, match="to the CPU"):
        assert OnnxGpuBackend(models["fp32"], "cuda").name == "ort-cuda (some nodes on the CPU)"


def test_state_stays_on_the_device_and_a_failed_run_does_not_move_to_the_cpu(models):
    with simulated_providers() as opened:
        OnnxGpuBackend(models["fp16"], "cuda").session().run(random_features(3))
    assert opened[0].output_devices == {"scores": "cpu", "next_state_0": "cuda", "next_state_1": "cuda"}
    assert not opened[0].falls_back


def test_the_cuda_provider_does_not_pretend_to_int8(models):
    with simulated_providers(), pytest.raises(EdgepitchError, match="INT8 file in FP32"):
        OnnxGpuBackend(models["int8"], "cuda")


def test_the_tensorrt_provider_has_one_profile_and_never_meets_a_damaged_engine(models, empty_cache):
    with simulated_providers() as opened:
        OnnxGpuBackend(models["int8"], "tensorrt")
        OnnxGpuBackend(models["int8"], "tensorrt")
        next(empty_cache.glob("*/*.engine")).write_text("half")
        OnnxGpuBackend(models["int8"], "tensorrt")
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
        OnnxGpuBackend(models["fp32"], "tensorrt")
        next(empty_cache.glob("*/verified.json")).write_text(record % hashlib.sha256(b"whole").hexdigest())
        OnnxGpuBackend(models["fp32"], "tensorrt")
    assert not opened[1].built


def test_the_tensorrt_provider_meets_no_fp16_in_an_int8_file(empty_cache):
    onnx = pytest.importorskip("onnx")
    with simulated_providers() as opened:
        OnnxGpuBackend(bundled_model("int8"), "tensorrt")
    constants = onnx.load_from_string(opened[0].model).graph.initializer
    assert onnx.TensorProto.FLOAT16 not in {tensor.data_type for tensor in constants}
