"""What the ONNX parser of TensorRT 8.5, in JetPack 5.1.1, reads rightly. Newer parsers accept more and prove less.

The operators are those for which the parser of release 8.5.2.2 answers ``supportsOperator``, less the ones in
``_REFUSED``. The limits are those of its assertions and of its ``docs/operators.md``.
"""

from __future__ import annotations

import functools
import re
from typing import Any, Iterator

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from edgepitch.exporting.core.ir import IR_VERSION

_OPSETS = range(13, 18)
_OPERATORS = frozenset(
    """
    Abs Acos Acosh Add And ArgMax ArgMin Asin Asinh Atan Atanh AveragePool BatchNormalization Cast Ceil Celu Clip Concat
    Constant ConstantOfShape Conv ConvTranspose Cos Cosh CumSum DepthToSpace DequantizeLinear Div Dropout Einsum Elu
    Equal Erf Exp Expand EyeLike Flatten Floor GRU Gather GatherElements GatherND Gemm GlobalAveragePool GlobalLpPool
    GlobalMaxPool Greater GreaterOrEqual GridSample HardSigmoid HardSwish Identity InstanceNormalization IsNaN LRN LSTM
    LeakyRelu Less LessOrEqual Log LogSoftmax LpNormalization LpPool MatMul Max MaxPool Mean MeanVarianceNormalization
    Min Mod Mul Neg Not OneHot Or PRelu Pad Pow QuantizeLinear RNN Range Reciprocal ReduceL1 ReduceL2 ReduceLogSum
    ReduceLogSumExp ReduceMax ReduceMean ReduceMin ReduceProd ReduceSum ReduceSumSquare Relu Reshape Resize Round
    ScatterElements ScatterND Selu Shape Shrink Sigmoid Sign Sin Sinh Size Slice Softmax Softplus Softsign SpaceToDepth
    Split Sqrt Squeeze Sub Sum Tan Tanh ThresholdedRelu Tile TopK Transpose Trilu Unsqueeze Where Xor
    """.split()  # noqa: SIM905
)
#: Operators that the parser has, and that no checked engine for calls of any length can hold.
_REFUSED = {
    "NonZero": "its size would depend on the audio. Keep the shape, with torch.where(mask, a, b) in place of x[mask]",
    "ReverseSequence": "it cannot have a free length. Use torch.flip",
    **dict.fromkeys(("If", "Loop", "Scan"), "its inner graph cannot be checked. Use torch.where, nn.GRU or nn.LSTM"),
    **dict.fromkeys(
        ("RandomNormal", "RandomNormalLike", "RandomUniform", "RandomUniformLike"),
        "it ignores the seed. Turn the noise off in evaluation mode",
    ),
}
#: The inputs of each operator that must be stored constants, by position.
_CONSTANT_INPUTS = {
    "Clip": {1: "the lower limit", 2: "the upper limit"},
    "CumSum": {1: "the axis"},
    "InstanceNormalization": {1: "the scale", 2: "the bias"},
    "OneHot": {1: "the depth"},
    "ReduceSum": {1: "the axes"},
    "Slice": {3: "the axes"},
    "Squeeze": {1: "the axes"},
    "TopK": {1: "K"},
    "Unsqueeze": {1: "the axes"},
}
#: Attributes of which the parser reads only some values, or of which it takes no notice.
_ATTRIBUTES: dict[str, dict[str, tuple[Any, ...]]] = {
    "BatchNormalization": {"training_mode": (0,)},
    "GRU": {"layout": (0,)},
    "LSTM": {"layout": (0,), "input_forget": (0,)},
    "LpNormalization": {"p": (1, 2)},
    "LpPool": {"p": (1, 2)},
    "MaxPool": {"dilations": ([1], [1, 1], [1, 1, 1])},
    "Pad": {"mode": (b"constant", b"reflect", b"edge")},
    "RNN": {"layout": (0,)},
    "Resize": {
        "mode": (b"nearest", b"linear"),
        "coordinate_transformation_mode": (b"half_pixel", b"pytorch_half_pixel", b"asymmetric", b"align_corners"),
    },
    "ScatterElements": {"reduction": (b"none",)},
    "ScatterND": {"reduction": (b"none",)},
}
_RANKS = {"EyeLike": (2,), "GridSample": (4,), "InstanceNormalization": (3, 4, 5), "Trilu": (2, 3)}
_MOST_TOP_K = 3840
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
    by_node = zip(model.graph.node, node_violations(model))
    return [*_model_faults(model), *(f"{node.name}: {fault}" for node, faults in by_node for fault in faults)]


def node_violations(model: onnx.ModelProto) -> list[list[str]]:
    """For each node in turn, the rules that it breaks."""
    parts = _Parts(model)
    return [list(_node_faults(node, parts)) for node in model.graph.node]


class _Parts:
    def __init__(self, model: onnx.ModelProto) -> None:
        self._model, graph = model, model.graph
        self.stored = {tensor.name: tensor for tensor in graph.initializer}
        self.producers = {name: node for node in graph.node for name in node.output}

    @functools.cached_property
    def ranks(self) -> dict[str, int]:
        """Of the tensors whose rank ONNX can infer."""
        graph = onnx.shape_inference.infer_shapes(self._model).graph
        types = {value.name: value.type.tensor_type for value in (*graph.input, *graph.value_info)}
        return {name: len(kind.shape.dim) for name, kind in types.items() if kind.HasField("shape")}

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
    op = node.op_type
    if op in _REFUSED or op not in _OPERATORS or node.domain:
        yield _REFUSED.get(op, f"there is no {op} operator. Write it with plainer ones")
        return
    for position, role in _CONSTANT_INPUTS.get(op, {}).items():
        if any(name and name not in parts.stored for name in node.input[position : position + 1]):
            yield f"{role} must be constant"
    for name, values in _ATTRIBUTES.get(op, {}).items():
        if attributes.get(name, values[0]) not in values:
            allowed = (each.decode() if isinstance(each, bytes) else str(each) for each in values)
            yield f"{name} must be {' or '.join(allowed)}"
    if op in _RANKS and parts.ranks.get(node.input[0], _RANKS[op][0]) not in _RANKS[op]:
        yield f"its input must have {' or '.join(map(str, _RANKS[op]))} axes. Reshape it first"
    if op in ("QuantizeLinear", "DequantizeLinear"):
        yield from _qdq_faults(node, attributes, parts)
    else:
        yield from _other_faults(node, attributes, parts)


def _other_faults(node: onnx.NodeProto, attributes: dict[str, Any], parts: _Parts) -> Iterator[str]:
    op = node.op_type
    if op in ("Conv", "ConvTranspose"):
        if node.input[1] not in parts.stored and not parts.made_by(node.input[1], "DequantizeLinear"):
            yield "weights must be constant. For a kernel made from the audio, use unfold and a matrix product"
        if any(name not in parts.stored for name in node.input[2:]):
            yield "a bias must be a float constant"
    elif op in ("LSTM", "GRU", "RNN") and attributes.get("direction") == b"bidirectional":
        activations = attributes.get("activations", [])
        if activations[: len(activations) // 2] != activations[len(activations) // 2 :]:
            yield "both directions must have the same activations"
    elif op == "Einsum":
        terms = attributes["equation"].decode().replace(" ", "").partition("->")[0].split(",")
        if len(terms) > 2 or not all(re.fullmatch("[a-z]*", term) and len(set(term)) == len(term) for term in terms):
            yield "it takes two operands at most, in lower-case letters, with no ellipsis and no diagonal"
    elif op in ("MaxPool", "Dropout") and any(node.output[1:]):
        yield "it has no second output. Use argmax for positions"
    elif op == "TopK" and node.input[1] in parts.stored:
        if numpy_helper.to_array(parts.stored[node.input[1]]).max() > _MOST_TOP_K:
            yield f"K must be at most {_MOST_TOP_K}"
    elif op == "Squeeze" and len(node.input) < 2:
        yield "the axes must be named, as in squeeze(1)"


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
