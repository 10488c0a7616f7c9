"""From any ONNX opset from 13 on to opset 16, in the forms that TensorRT 8.5 and the later passes read.

ONNX's own version converter has no way down for most of these operators.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any, Callable

import numpy as np
import onnx

from edgepitch.exporting.core.fourier import dft_matrix, stft_kernels
from edgepitch.exporting.core.ir import PORTABLE_OPSET, TO_THE_END, Graph, Node

#: Adds a node, in the layer of the one that is being replaced.
Emit = Callable[..., str]


def lower_opset(graph: Graph) -> Graph:
    """Spell out newer operators, and drop newer attributes. What has no rule stays, for TensorRT's rules to refuse."""
    lowered = graph.blank()
    lowered.opset = PORTABLE_OPSET
    for node in graph.nodes:
        result = None if node.domain or node.op not in _RULES else _RULES[node.op](lowered, node, lowered.emitter(node))
        if result:
            lowered.add("Identity", result, output=node.output)
        else:
            lowered.nodes.append(_in_portable_form(lowered, node))
    return lowered


def _in_portable_form(graph: Graph, node: Node) -> Node:
    opset = PORTABLE_OPSET + (node.op == "LayerNormalization")
    if node.domain or not onnx.defs.has(node.op, opset):
        return node
    inputs, attributes = list(node.inputs), {**_DEFAULTS.get(node.op, {}), **node.attributes}
    if node.op.startswith("Reduce") and node.op != "ReduceSum" and len(inputs) > 1:
        if len(axes := graph.constants.get(inputs.pop(), np.empty(0)).ravel()):
            attributes["axes"] = axes.tolist()
    elif node.op == "Split" and "num_outputs" in attributes:
        size, parts = graph.shapes.get(inputs[0], [None] * 8)[attributes.get("axis", 0)], len(node.outputs)
        if size and size % parts:
            inputs[1:] = [graph.constant(np.diff(np.minimum(np.arange(parts + 1) * -(-size // parts), size)), np.int64)]
    elif node.op == "Pad" and len(inputs) > 3 and all(name in graph.constants for name in inputs[1::2]):
        pads = np.zeros((2, len(graph.shapes[node.output])), np.int64)
        pads[:, graph.constants[inputs.pop()]] = graph.constants[inputs[1]].reshape(2, -1)
        inputs[1] = graph.constant(pads.ravel())
    elif node.op == "Transpose" and "perm" not in attributes and node.output in graph.shapes:
        attributes["perm"] = list(range(len(graph.shapes[node.output])))[::-1]
    elif node.op in ("Conv", "MaxPool", "AveragePool") and node.output in graph.shapes:
        attributes = _with_explicit_padding(graph, node)
    known = onnx.defs.get_schema(node.op, opset).attributes
    return dataclasses.replace(
        node, inputs=inputs, attributes={key: attributes[key] for key in attributes if key in known}
    )


def _with_explicit_padding(graph: Graph, node: Node) -> dict[str, Any]:
    sizes = graph.shapes[node.inputs[0]][2:]
    kernel: Any = node.attributes.get("kernel_shape") or graph.shapes[node.inputs[1]][2:]
    attributes = {"strides": [1] * len(sizes), "pads": [0] * 2 * len(sizes), **node.attributes}
    mode = attributes.pop("auto_pad", b"NOTSET")
    if not mode.startswith(b"SAME"):
        return attributes
    steps = list(zip(sizes, kernel, attributes["strides"], attributes.get("dilations", [1] * len(sizes))))
    if any(size is None and stride > 1 for size, _, stride, _ in steps):
        return node.attributes
    totals = [max(0, (taps - 1) * gap - ((size or 1) - 1) % stride) for size, taps, stride, gap in steps]
    before = [(total + (mode == b"SAME_LOWER")) // 2 for total in totals]
    return {**attributes, "pads": [*before, *(total - first for total, first in zip(totals, before))]}


def _gemm(graph: Graph, node: Node, emit: Emit) -> str:
    left, right = (
        emit("Transpose", name, perm=[1, 0]) if node.attributes.get(flag) else name
        for name, flag in zip(node.inputs, ("transA", "transB"))
    )

    def scaled(name: str, factor: str) -> str:
        return name if node.attributes.get(factor, 1) == 1 else emit("Mul", name, node.attributes[factor])

    result = scaled(emit("MatMul", left, right), "alpha")
    for bias in filter(None, node.inputs[2:]):
        result = emit("Add", result, scaled(bias, "beta"))
    return result


def _gelu(graph: Graph, node: Node, emit: Emit) -> str:
    (x,) = node.inputs
    if node.attributes.get("approximate") == b"tanh":
        cubic = emit("Add", x, emit("Mul", emit("Pow", x, 3.0), 0.044715))
        gate = emit("Tanh", emit("Mul", cubic, math.sqrt(2 / math.pi)))
    else:
        gate = emit("Erf", emit("Div", x, math.sqrt(2)))
    return emit("Mul", emit("Mul", x, emit("Add", gate, 1.0)), 0.5)


def _rms_norm(graph: Graph, node: Node, emit: Emit) -> str:
    (x, gain), rank = node.inputs, len(graph.shapes[node.output])
    power = emit("ReduceMean", emit("Pow", x, 2.0), axes=list(range(node.attributes.get("axis", -1) % rank, rank)))
    return emit("Mul", emit("Div", x, emit("Sqrt", emit("Add", power, node.attributes.get("epsilon", 1e-5)))), gain)


def _group_norm(graph: Graph, node: Node, emit: Emit) -> str:
    (x, *affine), groups, shape = node.inputs, node.attributes["num_groups"], graph.shapes[node.output]
    plain = np.ones(groups, np.float32), np.zeros(groups, np.float32)
    grouped = emit("Reshape", x, np.array([0, groups, -1]))
    normal = emit("InstanceNormalization", grouped, *plain, epsilon=node.attributes.get("epsilon", 1e-5))
    per_channel = (
        np.repeat(value, (shape[1] or 0) // len(value)) for value in map(graph.constants.__getitem__, affine)
    )
    gain, bias = (value.reshape(-1, *[1] * (len(shape) - 2)) for value in per_channel)
    return emit("Add", emit("Mul", emit("Reshape", normal, emit("Shape", x)), gain), bias)


def _stft(graph: Graph, node: Node, emit: Emit) -> str | None:
    signal, *settings = [*node.inputs, "", ""][:4]
    hop, window, length = (graph.constants.get(name) for name in settings)
    if hop is None or any(name not in graph.constants for name in filter(None, settings)):
        return None
    if graph.shapes[signal][2:] == (2,):
        return None
    bins = graph.shapes[node.output][2] or 0
    kernels = stft_kernels(np.ones(np.ravel(length)[0]) if window is None else window, bins)  # type: ignore[arg-type]
    both = emit("Conv", emit("Reshape", signal, np.array([0, 1, -1])), kernels, strides=[hop.item()])
    return emit("Transpose", emit("Reshape", both, np.array([0, 2, bins, -1])), perm=[0, 3, 2, 1])


def _dft(graph: Graph, node: Node, emit: Emit) -> str | None:
    """The forward transform of real samples."""
    signal, length, axis_input = [*node.inputs, "", ""][:3]
    shape = graph.shapes[signal]
    axis = np.ravel(graph.constants.get(axis_input, node.attributes.get("axis", -2)))[0] % len(shape)
    used, bins = shape[axis], graph.shapes[node.output][axis]
    if node.attributes.get("inverse") or shape[-1] != 1 or not used or not bins:
        return None
    size = graph.constants[length].item() if length else used
    matrix = np.pad(dft_matrix(size, bins)[:used], ((0, max(0, used - size)), (0, 0)))
    order = list(range(len(shape)))
    order[axis], order[-2] = order[-2], order[axis]
    rows = emit("Squeeze", emit("Transpose", signal, perm=order), np.array([-1]))
    both = emit("MatMul", rows, matrix)
    parts = (graph.slice(both, -1, start, end) for start, end in ((0, bins), (bins, TO_THE_END)))
    joined = emit("Concat", *(emit("Unsqueeze", part, np.array([-1])) for part in parts), axis=-1)
    return emit("Transpose", joined, perm=order)


def _clip(graph: Graph, node: Node, emit: Emit) -> str | None:
    """TensorRT 8.5 clips only between constants."""
    result, *limits = node.inputs
    if result in graph.shapes and all(name in graph.constants for name in filter(None, limits)):
        return None
    for op, limit in zip(("Max", "Min"), limits):
        result = emit(op, result, limit) if limit else result
    return result


def _is_inf(graph: Graph, node: Node, emit: Emit) -> str:
    largest, (x,) = float(np.finfo(np.float32).max), node.inputs
    above = emit("Greater", x, largest if node.attributes.get("detect_positive", 1) else np.inf)
    return emit("Or", above, emit("Less", x, -largest if node.attributes.get("detect_negative", 1) else -np.inf))


def _cast_like(graph: Graph, node: Node, emit: Emit) -> str | None:
    return emit("Cast", node.inputs[0], to=onnx.TensorProto.FLOAT) if node.output in graph.shapes else None


def _trilu(graph: Graph, node: Node, emit: Emit) -> str | None:
    """TensorRT 8.5 takes three axes at most, so a mask of the last two is broadcast."""
    if len(graph.shapes.get(node.output, ())) <= 3:
        return None
    ones = emit("Expand", 1.0, graph.slice(emit("Shape", node.inputs[0]), 0, -2, TO_THE_END))
    return emit(
        "Where", emit("Greater", emit("Trilu", ones, *node.inputs[1:], **node.attributes), 0.0), node.inputs[0], 0.0
    )


def _swish(graph: Graph, node: Node, emit: Emit) -> str:
    return emit("Mul", *node.inputs, emit("Sigmoid", emit("Mul", *node.inputs, node.attributes.get("alpha", 1.0))))


_DEFAULTS: dict[str, dict[str, Any]] = {
    "BatchNormalization": {"epsilon": 1e-5},
    "LayerNormalization": {"epsilon": 1e-5, "axis": -1},
}
_RULES: dict[str, Callable[[Graph, Node, Emit], str | None]] = {
    "CastLike": _cast_like,
    "Clip": _clip,
    "DFT": _dft,
    "Dropout": lambda graph, node, emit: node.inputs[0] if len(node.outputs) == 1 else None,
    "Gelu": _gelu,
    "Gemm": _gemm,
    "GroupNormalization": _group_norm,
    "IsInf": _is_inf,
    "Mish": lambda graph, node, emit: emit("Mul", *node.inputs, emit("Tanh", emit("Softplus", *node.inputs))),
    "RMSNormalization": _rms_norm,
    "STFT": _stft,
    "Swish": _swish,
    "Trilu": _trilu,
}
