import json

import numpy as np
import onnxruntime
import pytest

from edgepitch.backends.ort.cpu import CpuRunner
from edgepitch.backends.tensorrt.layers import count_layers
from edgepitch.backends.verification import LIMITS, compare, verify
from edgepitch.errors import EdgepitchError
from edgepitch.inference.profiles import Profile
from edgepitch.inference.runner import Session
from edgepitch.model_files.names import bundled_model
from tests.backends.graphs import BINS, describe

BATCHES = Profile((1,), (128,))


class FaultySession(Session):
    def __init__(self, sound, fault):
        self._sound, self._fault = sound, fault

    def run(self, features, rows=None):
        return {"scores": self._fault(features, self._sound.run(features)["scores"])}


def verified(model, fault):
    return verify(lambda _: FaultySession(CpuRunner(model).session([BATCHES]), fault), model.read_bytes(), BATCHES)


def test_rounding_passes(models):
    agreement = verified(models["fp16"], lambda _, scores: scores * np.float32(1.001))
    assert 0 < agreement.cents < 1 and 0 < agreement.confidence < 0.001


def test_another_guess_at_the_pitch_of_silence_passes(models):
    def guess(features, scores):
        return scores if features.any() else scores + np.linspace(0, 0.001, BINS, dtype=np.float32)

    assert verified(models["fp16"], guess).cents < 1


@pytest.mark.parametrize("precision", ["fp16", "int8"])
def test_the_bundled_model_passes_on_other_kernels(precision):
    """Unfused, INT8 computes in floating point and so rounds differently, as a GPU will."""
    model, options = bundled_model(precision), onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    runner, unfused = CpuRunner(model), onnxruntime.InferenceSession(str(model), options)
    runner.graph = lambda _: unfused
    assert verify(lambda _: runner.session([BATCHES]), model.read_bytes(), BATCHES).cents < LIMITS[precision].cents / 2


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda features, scores: np.roll(scores, 1, axis=1), "on voices and instruments by"),
        (lambda features, scores: scores - 9, "on voices and instruments by 0.0 cents"),
        (lambda features, scores: scores if features.any() or len(features) < 9 else scores - np.inf, "NaN on silence"),
        (lambda features, scores: scores if abs(features).max() < 1 else scores * np.nan, "NaN on a full-scale"),
        (lambda features, scores: scores if len(features) > 1 else scores[:, ::-1], "on live frames"),
    ],
)
def test_each_signal_catches_its_fault(models, fault, message):
    with pytest.raises(EdgepitchError, match=f"{message}.*FP32 file"):
        verified(models["fp16"], fault)


@pytest.mark.parametrize(("runner_up", "cents"), [(9.9, 0), (8, 5 * 240)])
def test_another_bin_counts_as_an_error_unless_the_reference_has_them_tied(runner_up, cents):
    reference = np.zeros((10, BINS), np.float32)
    reference[:, [3, 8]] = 10, runner_up
    scores = reference.copy()
    scores[:, 8] = 10.1
    assert compare(describe("frame-wise"), scores, reference).cents == pytest.approx(cents, abs=0.01)


def test_layer_types_are_read_in_each_versions_spelling():
    def layer(kind, reads, writes="Float", key="Format/Datatype", **more):
        return {"LayerType": kind, "Inputs": [{key: reads}], "Outputs": [{key: writes}], **more}

    layers = [
        layer("Reformat", "Row major linear FP32", "Row major Int8 format"),
        layer("CaskConvolution", "Thirty-two wide channel vectorized row major Int8 format"),
        layer("CaskConvolution", "N/A due to dynamic shapes", Weights={"Type": "Int8", "Count": 96}),
        layer("CaskConvolution", "Row major linear FP32", "Row major Int8 format"),
        layer("PointWiseV2", "Channel major FP16 format where channel % 8 == 0"),
        layer("gemm", "Half", key="Datatype"),
        layer("CaskGemm", "N/A due to dynamic shapes", TacticName="sm80_xmma_gemm_i8i8_i8i32_f32_tn"),
        layer("kgen", "Float"),
        layer("Myelin", "Row major linear FP32"),
        "only a name",
    ]
    assert count_layers(json.dumps({"Layers": layers})) == {"int8": 3, "fp16": 2, "fp32": 1, "hidden": 3}


def test_a_report_that_is_not_quite_json_does_not_crash_the_build():
    assert count_layers('{"Layers": [{"Metadata": "a\x1eb", "Inputs": [{"Datatype": "Half"}]}]}') == {"fp16": 1}
    assert count_layers("") == count_layers("{}") == {"hidden": 1}
