"""The FP16 graph. Its types say what runs in half precision, as strongly typed TensorRT requires."""

from __future__ import annotations

import dataclasses
from typing import Collection

import numpy as np
from onnx import TensorProto

from edgepitch.exporting.core.ir import MOVES, Graph, Node
from edgepitch.exporting.precision.calibration import Calibration
from edgepitch.exporting.precision.layers import WEIGHTED, overflows_fp16

#: Operators that stay in FP16 when all their inputs arrive in it. Sums of many values, powers, logarithms, divisions
#: and sines are not among them, so normalisation and spectra always run in FP32.
_FOLLOWERS = MOVES | {"Relu", "LeakyRelu", "Sigmoid", "HardSigmoid", "Tanh", "Add", "Mul", "Concat", "Pad", "Split"}
_FOLLOWERS |= {"BatchNormalization", "AveragePool", "ReduceMax", "Where"}


def convert_to_fp16(graph: Graph, calibration: Calibration, float_layers: Collection[str]) -> Graph:
    """Run every layer but ``float_layers`` in FP16, with the safe operators between them. The edges stay float32."""
    mixed = graph.blank()
    halves: dict[str, str] = {}
    computed_in_half: set[str] = set()

    def half(name: str) -> str:
        if name not in graph.shapes:  # not a float
            return name
        if name in graph.constants and name not in halves:
            halves[name] = mixed.constant(graph.constants[name], np.float16)
        elif name not in halves:
            halves[name] = mixed.add("Cast", name, to=TensorProto.FLOAT16)
        return halves[name]

    def runs_in_half(node: Node) -> bool:
        if node.op in WEIGHTED:
            return node.layer not in float_layers
        variables = [name for name in node.inputs if name in graph.shapes and name not in graph.constants]
        arriving = [name in computed_in_half for name in variables if name not in graph.description.input_names[1:]]
        is_square = len(set(variables)) < len(variables)
        safe = node.layer not in graph.pinned and not is_square and not overflows_fp16(graph, calibration, node)
        return node.op in _FOLLOWERS and bool(arriving) and all(arriving) and safe

    for node in graph.nodes:
        if not runs_in_half(node):
            mixed.keep(node)
            continue
        outputs = [name and mixed.name() for name in node.outputs]
        mixed.keep(node, inputs=[half(name) for name in node.inputs], outputs=outputs)
        for name, in_half in zip(node.outputs, outputs):
            if name:
                halves[name] = in_half
                computed_in_half.add(name)
                mixed.add("Cast", in_half, output=name, to=TensorProto.FLOAT)
    return mixed


def as_on_a_gpu(graph: Graph) -> Graph:
    """An FP32 twin of an FP16 graph that rounds every half-precision result.

    On a CPU, ONNX Runtime runs a chain of FP16 operators in FP32, which hides both rounding and overflow.
    """
    twin = graph.blank()
    halves = {name for name, value in graph.constants.items() if value.dtype == np.float16}
    twin.constants.update({name: graph.constants[name].astype(np.float32) for name in halves})
    for node in graph.nodes:
        is_half = bool(halves.intersection(node.inputs))
        if node.op == "Cast" and (is_half or node.attributes["to"] == TensorProto.FLOAT16):
            is_half, node = not is_half, dataclasses.replace(node, op="Identity", attributes={})
        if not is_half:
            twin.keep(node)
            continue
        exact = [name and twin.name() for name in node.outputs]
        twin.keep(node, outputs=exact)
        for name, unrounded in zip(node.outputs, exact):
            if name:
                halves.add(name)
                twin.add("Cast", twin.add("Cast", unrounded, to=TensorProto.FLOAT16), output=name, to=TensorProto.FLOAT)
    return twin.tidy()
