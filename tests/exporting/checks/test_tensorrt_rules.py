import copy

import numpy as np
import onnx
import pytest
from onnx import helper, numpy_helper

from edgepitch.exporting.checks.tensorrt_rules import violations
from edgepitch.exporting.cpu_int8.quantise import quantise_for_cpu
from edgepitch.exporting.pipeline import fp32_graph
from edgepitch.exporting.precision.calibration import calibrate
from edgepitch.exporting.precision.int8_tensorrt import insert_qdq
from tests.exporting import toys


@pytest.fixture(scope="module")
def calibrated():
    network = toys.crepe_like()
    graph = fp32_graph(network)
    return graph, calibrate(graph, toys.calls(network))


@pytest.fixture
def model(calibrated):
    return toys.portable_model(toys.after(insert_qdq, *calibrated, ()))


def first(model, op, skip=0):
    return [node for node in model.graph.node if node.op_type == op][skip]


def store(model, value):
    model.graph.initializer.append(numpy_helper.from_array(value, "damaged"))
    return "damaged"


def test_the_int8_form_is_legal_and_the_cpu_form_is_not(model, calibrated):
    assert violations(model) == []
    assert any(
        "no QLinearConv" in fault for fault in violations(toys.after(quantise_for_cpu, *calibrated, ()).to_model())
    )


@pytest.mark.parametrize(
    ("position", "value", "fault"),
    [
        (2, np.array(3, np.int8), "zero point of 0"),
        (2, np.array(0, np.uint8), "zero point of 0"),
        (2, np.zeros(2, np.int8), "zero point of 0"),
        (1, np.array(0, np.float32), "positive float32"),
        (1, np.array(1, np.float16), "positive float32"),
        (1, np.ones(16, np.float32), "one scale for the whole tensor"),
    ],
)
def test_a_bad_grid_is_found(model, position, value, fault):
    first(model, "QuantizeLinear").input[position] = store(model, value)
    assert fault in " ".join(violations(model))


def test_a_missing_zero_point_or_axis_is_found(model):
    without_zero = copy.deepcopy(model)
    first(without_zero, "QuantizeLinear").input.pop()
    assert "both be given" in violations(without_zero)[0]
    first(model, "QuantizeLinear", skip=1).ClearField("attribute")
    assert "axis must be written" in violations(model)[0]


def test_an_integer_bias_is_found(model):
    grid = first(model, "QuantizeLinear").input[1:]
    model.graph.node.append(helper.make_node("DequantizeLinear", [store(model, np.zeros(16, np.int32)), *grid], ["b"]))
    first(model, "Conv").input[2] = "b"
    assert "bias must be a float constant" in " ".join(violations(model))


@pytest.mark.parametrize("op", ["LayerNormalization", "STFT", "DFT", "Gelu", "IsInf"])
def test_a_newer_operator_is_found(model, op):
    first(model, "Relu").op_type = op
    assert f"no {op} operator" in violations(model)[0]


def test_versions_and_the_types_at_the_edges_are_checked(model):
    model.ir_version, model.opset_import[0].version = 10, 18
    model.graph.output[0].type.tensor_type.elem_type = onnx.TensorProto.FLOAT16
    assert [fault.split()[0] for fault in violations(model)] == ["IR", "opset", "scores"]


def single(op, *inputs, outputs=("y",), **attributes):
    """``x`` is an input of four axes, ``free`` another input, and ``k`` a stored constant."""
    values = [helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, [1, 2, 3, 4]) for name in ("x", "free")]
    node, stored = helper.make_node(op, inputs, outputs, **attributes), numpy_helper.from_array(np.array([5000]), "k")
    graph = helper.make_graph([node], "single", values, [], [stored])
    return " ".join(violations(helper.make_model(graph, opset_imports=[helper.make_opsetid("", 16)], ir_version=8)))


def test_what_the_parser_has_is_accepted():
    accepted = [single(op, "x") for op in ("ScatterND", "ScatterElements", "IsNaN", "GatherND", "Tan", "Xor")]
    assert not any([*accepted, single("Einsum", "x", "x", equation="abcd,abed->abce"), single("Trilu", "unknown")])


def test_each_operators_limits_are_held():
    assert "no ellipsis" in single("Einsum", "x", equation="...a->...")
    assert "no diagonal" in single("Einsum", "x", equation="abcc->ab")
    assert "2 or 3 axes" in single("Trilu", "x")
    assert "reduction must be none" in single("ScatterND", "x", "k", "x", reduction="add")
    assert "axes must be constant" in single("Slice", "x", "k", "k", "free")
    assert "at most 3840" in single("TopK", "x", "k")
    assert "no second output" in single("MaxPool", "x", outputs=("y", "positions"))
    assert "dilations must be" in single("MaxPool", "x", dilations=[1, 2])
    assert "same activations" in single("RNN", "x", direction="bidirectional", activations=["Tanh", "Relu"])
    assert "torch.where" in single("NonZero", "x")
