"""What the ONNX parser of TensorRT 8.5, in JetPack 5.1.1, reads rightly. Newer parsers accept more and prove less."""

from __future__ import annotations

from typing import Any, Iterator

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from edgepitch.exporting.core.ir import IR_VERSION

_OPSETS = range(13, 18)
_OPERATORS = frozenset(
    """
    Abs Add And ArgMax ArgMin Atan AveragePool BatchNormalization Cast Ceil Clip Concat Constant ConstantOfShape Conv
    ConvTranspose Cos CumSum DepthToSpace DequantizeLinear Div Elu Equal Erf Exp Expand Flatten Floor GRU Gather
    GatherElements Gemm GlobalAveragePool GlobalMaxPool Greater GreaterOrEqual HardSigmoid HardSwish Identity
    InstanceNormalization LSTM LeakyRelu Less LessOrEqual Log LogSoftmax MatMul Max MaxPool Mean Min Mod Mul Neg Not Or
    PRelu Pad Pow QuantizeLinear Range Reciprocal ReduceL1 ReduceL2 ReduceLogSumExp ReduceMax ReduceMean ReduceMin
    ReduceProd ReduceSum ReduceSumSquare Relu Reshape Resize Round Selu Shape Sigmoid Sign Sin Slice Softmax Softplus
    SpaceToDepth Split Sqrt Squeeze Sub Sum Tanh Tile TopK Transpose Unsqueeze Where
    """.split()  # noqa: SIM905
)
_STORED_TYPES = (
    TensorProto.FLOAT,
    TensorProto.FLOAT16,
    TensorProto.INT8,
    TensorProto.INT32,
    TensorProto.INT64,
    TensorProto.BOOL,
)


def violations(model: onnx.ModelProto) -> list[str]:
    """Each way in which the model breaks the rules."""
    parts = _Parts(model.graph)
    faults = [f"{node.name}: {fault}" for node in model.graph.node for fault in _node_faults(node, parts)]
    return [*_model_faults(model), *faults]


class _Parts:
    def __init__(self, graph: onnx.GraphProto) -> None:
        self.stored = {tensor.name: tensor for tensor in graph.initializer}
        self.producers = {name: node for node in graph.node for name in node.output}

    def made_by(self, name: str, op: str) -> onnx.NodeProto | None:
        node = self.producers.get(name)
        return node if node is not None and node.op_type == op else None


def _model_faults(model: onnx.ModelProto) -> Iterator[str]:
    if model.ir_version > IR_VERSION:
        yield f"IR version {model.ir_version} is newer than {IR_VERSION}"
    for opset in model.opset_import:
        if opset.domain or opset.version not in _OPSETS:
            yield f"opset {opset.domain} {opset.version} is not a standard one from {_OPSETS[0]} to {_OPSETS[-1]}"
    for value in (*model.graph.input, *model.graph.output):
        if value.type.tensor_type.elem_type != TensorProto.FLOAT:
            yield f"{value.name} is not float32"
    for tensor in model.graph.initializer:
        if tensor.data_type not in _STORED_TYPES:
            yield f"{tensor.name} has the type {TensorProto.DataType.Name(tensor.data_type)}"


def _node_faults(node: onnx.NodeProto, parts: _Parts) -> Iterator[str]:
    attributes = {attribute.name: helper.get_attribute_value(attribute) for attribute in node.attribute}
    if node.op_type not in _OPERATORS:
        yield f"there is no {node.op_type} operator"
    elif node.op_type in ("QuantizeLinear", "DequantizeLinear"):
        yield from _qdq_faults(node, attributes, parts)
    elif node.op_type in ("Conv", "ConvTranspose"):
        if node.input[1] not in parts.stored and not parts.made_by(node.input[1], "DequantizeLinear"):
            yield "weights must be constant"
        if any(name not in parts.stored for name in node.input[2:]):
            yield "a bias must be a float constant"
    elif node.op_type == "TopK" and node.input[1] not in parts.stored:
        yield "K must be constant"
    elif node.op_type == "Resize" and attributes.get("mode") == b"cubic":
        yield "only nearest and linear resizing exist"
    elif node.op_type in ("LSTM", "GRU") and (attributes.get("layout") or attributes.get("input_forget")):
        yield "layout and input_forget must be 0"


def _qdq_faults(node: onnx.NodeProto, attributes: dict[str, Any], parts: _Parts) -> Iterator[str]:
    if len(node.input) < 3 or any(name not in parts.stored for name in node.input[1:]):
        yield "the scale and the zero point must both be given as constants"
        return
    scale, zero = (numpy_helper.to_array(parts.stored[name]) for name in node.input[1:])
    if scale.dtype != np.float32 or not np.all(np.isfinite(scale) & (scale > 0)):
        yield "scales must be positive float32"
    if zero.dtype != np.int8 or zero.any() or zero.size != scale.size:
        yield "there must be an int8 zero point of 0 for each scale"
    if node.op_type == "DequantizeLinear":
        if not parts.made_by(node.input[0], "QuantizeLinear"):
            yield "its input must come from QuantizeLinear, with weights and biases stored as floats"
    elif scale.size > 1 and node.input[0] not in parts.stored:
        yield "an activation has one scale for the whole tensor"
    if scale.size > 1 and "axis" not in attributes:
        yield "the axis must be written, since TensorRT's default is not ONNX's"
