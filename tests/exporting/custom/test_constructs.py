"""What people write inside their models exports at every precision, with no change to their code."""

import onnx
import pytest

import edgepitch
from edgepitch.model_files.metadata import read_description
from tests.exporting.custom import user_models as models

EVERY = "fp32,fp16,int8"
SIGMOIDS = {**models.WAVEFORM, "output": "probabilities"}


def assert_converted(report):
    assert list(report.files) == ["fp32", "fp16", "int8", "int8-cpu"]
    assert min(file.converted_share for file in report.files.values()) > 0.05
    assert report.files["fp32"].agreements[0].score_error < 1e-4


@pytest.mark.parametrize("body", models.BODIES)
def test_a_construct_exports(export, body):
    assert_converted(export(models.Around(models.BODIES[body]()), {**models.WAVEFORM, "context": 0.2}, EVERY))


def test_the_spectrum_and_the_mel_filters_stay_in_fp32(export):
    report = export(models.Around(models.BODIES["rms norm"]()), models.WAVEFORM, EVERY)
    for form in ("fp16", "int8"):
        assert list(report.files[form].float_layers) == ["mel", "mel#2"]
        nodes = onnx.load(report.paths[form]).graph.node
        before_the_logarithm = nodes[: [node.op_type for node in nodes].index("Log")]
        assert {"Conv", "MatMul"} <= {node.op_type for node in before_the_logarithm}
        narrowing = [node for node in before_the_logarithm if node.op_type in ("Cast", "QuantizeLinear")]
        assert all(node.attribute[0].i != onnx.TensorProto.FLOAT16 and node.op_type == "Cast" for node in narrowing)


@pytest.mark.parametrize("options", [{"depth": 2, "pads": False}, pytest.param({}, marks=pytest.mark.slow)], ids=str)
def test_a_u_net_with_a_bidirectional_gru_exports(export, options):
    network = models.UNetGru(**options)
    report = export(network, SIGMOIDS, EVERY)
    assert_converted(report)
    assert report.files["int8"].converted_share > 0.4
    assert read_description(report.paths["int8"]).context.multiple % network.stride == 0


@pytest.mark.slow
@pytest.mark.parametrize("body", ["u-net", *models.BODIES])
def test_a_construct_compiles(tmp_path, monkeypatch, body):
    pytest.importorskip("tensorrt_rtx")
    monkeypatch.setattr("edgepitch.exporting.pipeline.MOST_FRAMES", 200)
    monkeypatch.setattr("edgepitch.exporting.core.sample_audio._SYNTHESISED_SECONDS", 10)
    network = models.UNetGru() if body == "u-net" else models.Around(models.BODIES[body]())
    with pytest.warns(edgepitch.EdgepitchWarning, match="does not follow"):
        report = edgepitch.export(network, tmp_path, spec=SIGMOIDS if body == "u-net" else models.WAVEFORM)
    assert_converted(report)
    assert all(report.files[form].compiled_by for form in ("fp32", "fp16", "int8"))
