"""Other people's ONNX files."""

import numpy as np
import onnx
import pytest
import torch
from onnx import TensorProto, helper, numpy_helper

from edgepitch import EdgepitchError
from tests.exporting.custom import user_models as models
from tests.exporting.custom.test_importing import assert_follows_a_glide


def write_theirs(path, templates, hop, window, floor=None):
    """An STFT node, double precision, a second input, a declared length and our own tensors' names, at opset 20."""
    stored = {
        "t0": np.array(hop),
        "t1": window.astype(np.float32),
        "last": np.array([-1]),
        "rows": np.array([-1, templates.in_features]),
        "weights": templates.weight.numpy(),
        "bias": templates.bias.numpy(),
    }
    nodes = [
        helper.make_node("STFT", ["features", "t0", "t1"], ["spectrum"]),
        helper.make_node("ReduceL2", ["spectrum", "last"], ["scores"], keepdims=0),
        helper.make_node("Add", ["scores", "floor"], ["floored"]),
        helper.make_node("Sqrt", ["floored"], ["roots"]),
        helper.make_node("Reshape", ["roots", "rows"], ["flat"]),
        helper.make_node("LpNormalization", ["flat"], ["unit"]),
        helper.make_node("Gemm", ["unit", "weights", "bias"], ["logits"], "templates", transB=1),
        helper.make_node("Cast", ["logits"], ["wide"], to=TensorProto.DOUBLE),
    ]
    inputs = [helper.make_tensor_value_info("features", TensorProto.FLOAT, [1, 8000, 1])]
    if floor is None:
        inputs.append(helper.make_tensor_value_info("floor", TensorProto.FLOAT, []))
    else:
        stored["floor"] = np.array(floor, np.float32)
    outputs = [helper.make_tensor_value_info("wide", TensorProto.DOUBLE, None)]
    constants = [numpy_helper.from_array(value, name) for name, value in stored.items()]
    graph = helper.make_graph(nodes, "theirs", inputs, outputs, constants)
    onnx.save(helper.make_model(graph, opset_imports=[helper.make_opsetid("", 20)], ir_version=9), path)
    return path


@pytest.fixture
def theirs(tmp_path):
    return write_theirs(tmp_path / "theirs.onnx", models.Harmonics().templates, 80, np.pad(np.hanning(384), 64))


def test_a_file_exports_at_every_precision_and_is_checked_against_itself(export, theirs):
    report = export(theirs, {**models.WAVEFORM, "inputs": {"floor": 1e-6}}, "fp32,fp16,int8")
    assert str(report).startswith("theirs against theirs.onnx") and report.warnings == ()
    assert report.paths["int8"].name == "theirs.int8.onnx"
    for path in report.paths.values():
        assert_follows_a_glide(path)


@pytest.mark.parametrize(
    ("inputs", "message"), [({}, "leaves open: features, floor"), ({"flor": 0}, "Did you mean 'floor'")]
)
def test_further_inputs_need_values(export, theirs, inputs, message):
    with pytest.raises(EdgepitchError, match=message):
        export(theirs, {**models.WAVEFORM, "inputs": inputs})


@pytest.mark.parametrize("contents", [b"", b"no model at all", None])
def test_what_is_no_onnx_file_is_refused(export, tmp_path, contents):
    if contents is not None:
        (tmp_path / "bad.onnx").write_bytes(contents)
    with pytest.raises(EdgepitchError, match="Cannot read"):
        export(tmp_path / "bad.onnx", models.WAVEFORM)


def test_the_file_that_came_is_never_written_over(export, theirs):
    (theirs.parent / "out").mkdir()
    with pytest.raises(EdgepitchError, match="write over"):
        export(
            theirs.rename(theirs.parent / "out" / "a.fp32.onnx"),
            {**models.WAVEFORM, "inputs": {"floor": 1}, "name": "a"},
        )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("opset", [9, 11, 18, 20])
def test_old_and_new_opsets_are_read(export, tmp_path, opset):
    layers = torch.nn.Conv1d(1, 4, 32, 8), torch.nn.GELU(), torch.nn.LayerNorm(45), torch.nn.MaxPool1d(3)
    network = torch.nn.Sequential(*layers, torch.nn.Flatten(), torch.nn.Linear(60, models.BINS))
    options = {"input_names": ["x"], "dynamic_axes": {"x": {0: "n"}}, "opset_version": opset, "dynamo": False}
    torch.onnx.export(network, (torch.zeros(2, 1, 384),), tmp_path / "old.onnx", **options)
    assert export(tmp_path / "old.onnx", models.FRAMES).files["fp32"].agreements[0].score_error < 1e-5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("body", ["conformer", "rms norm", "einsum", "reflect padding"])
def test_files_from_pytorchs_newer_exporter_are_read(export, tmp_path, body):
    pytest.importorskip("onnxscript")
    network, free = models.Around(models.BODIES[body]()).eval(), [{1: torch.export.Dim.AUTO}]
    torch.onnx.export(network, (torch.randn(1, 8000),), tmp_path / "new.onnx", dynamic_shapes=free, dynamo=True)
    assert len(export(tmp_path / "new.onnx", {**models.WAVEFORM, "context": 0.2}, "fp32,fp16,int8").files) == 4


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("layer", [torch.nn.Dropout(), torch.nn.BatchNorm1d(models.BINS)], ids=str)
def test_a_file_written_in_training_mode_is_named_as_such(export, tmp_path, layer):
    network, example = torch.nn.Sequential(torch.nn.Linear(models.WINDOW, models.BINS), layer), torch.ones(4, 384)
    mode = {"training": torch.onnx.TrainingMode.TRAINING, "do_constant_folding": False}
    torch.onnx.export(network, (example,), tmp_path / "theirs.onnx", dynamo=False, **mode)
    with pytest.raises(EdgepitchError, match="training mode"):
        export(tmp_path / "theirs.onnx", models.FRAMES)
