"""Turning 1-D convolutions into 2-D ones of height one.

TensorRT 8 does so itself, but with reshapes that part a convolution from its Q/DQ nodes, and ONNX Runtime's fastest
float kernels are 2-D only. The extra axis stays through the operators between convolutions.
"""

from __future__ import annotations

import numpy as np

from edgepitch.exporting.core.ir import Graph, Node

_HEIGHT = 2
_WINDOWED = frozenset({"Conv", "MaxPool", "AveragePool"})
_UNARY = frozenset({"Relu", "LeakyRelu", "Sigmoid", "HardSigmoid", "Tanh", "Sin", "BatchNormalization"})
_BROADCASTING = frozenset({"Add", "Sub", "Mul", "Div", "Pow", "LayerNormalization"})


def convert_conv1d_to_2d(graph: Graph) -> Graph:
    """Compute on ``[batch, channels, 1, positions]`` wherever a convolution or pool has three axes."""
    lifted = graph.blank()
    axis = lifted.constant([_HEIGHT], np.int64)
    tall: dict[str, str] = {}

    def with_height(name: str) -> str:
        if name in graph.constants:
            value = graph.constants[name]
            return lifted.constant(np.expand_dims(value, -2)) if value.ndim > 1 else name
        if name not in tall:
            tall[name] = lifted.add("Unsqueeze", name, axis)
        return tall[name]

    for node in graph.nodes:
        variables = [name for name in node.inputs if name not in graph.constants]
        flat = len(node.outputs) == 1 and all(
            len(graph.shapes.get(name, ())) == 3 for name in [*variables, node.output]
        )
        follows = node.op in _UNARY | _BROADCASTING | {"Concat"} and any(name in tall for name in variables)
        if flat and (node.op in _WINDOWED or follows) and not _is_lone_filter(graph, node):
            inputs = [with_height(name) for name in node.inputs]
            tall[node.output] = lifted.add(node.op, *inputs, layer=node.layer, **_attributes_in_2d(node))
            lifted.add("Squeeze", tall[node.output], axis, output=node.output)
        elif node.inputs[0] in tall and _averages_positions(node):
            lifted.keep(node, inputs=[tall[node.inputs[0]]], attributes={"axes": [_HEIGHT, 3], "keepdims": 0})
        else:
            lifted.keep(node)
    return lifted


def _averages_positions(node: Node) -> bool:
    return node.op == "ReduceMean" and node.attributes == {"axes": [2], "keepdims": 0}


def _is_lone_filter(graph: Graph, node: Node) -> bool:
    """One channel to one, which the 2-D kernels would widen to a whole vector of channels."""
    return node.op == "Conv" and graph.shapes[node.inputs[1]][:2] == (1, 1)


def _attributes_in_2d(node: Node) -> dict:
    attributes = dict(node.attributes)
    for name in {"kernel_shape", "strides", "dilations"}.intersection(attributes):
        attributes[name] = [1, *attributes[name]]
    if "pads" in attributes:
        before, after = attributes["pads"]
        attributes["pads"] = [0, before, 0, after]
    if "axis" in attributes:
        attributes["axis"] = (0, 1, 3)[attributes["axis"]]
    return attributes
