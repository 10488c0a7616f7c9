"""The INT8 graph as TensorRT wants it: symmetric Q/DQ pairs, weights stored as floats, and biases left in float.

The pairs stand where NVIDIA advises: on the inputs of weighted layers, and on the skip connection of a residual sum.
None follows a layer directly. TensorRT can then make one kernel of a convolution, its sum, its activation and the
next layer's quantiser.
"""

from __future__ import annotations

from typing import Collection

import numpy as np

from edgepitch.exporting.core.ir import MOVES, Graph, Node
from edgepitch.exporting.precision.calibration import Calibration
from edgepitch.exporting.precision.layers import WEIGHTED
from edgepitch.exporting.precision.weights import rounded_weights


def insert_qdq(graph: Graph, calibration: Calibration, float_layers: Collection[str]) -> Graph:
    """The graph with every weighted layer in INT8, except ``float_layers``."""
    quantised = graph.blank()
    layers = {node for node in graph.nodes if node.op in WEIGHTED and node.layer not in float_layers}
    skips = _skip_connections(graph, layers, calibration)
    activations: dict[str, str] = {}

    def pair(name: str, scale: np.ndarray, axis: int = 0) -> str:
        grid = quantised.constant(scale), quantised.constant(np.zeros_like(scale, np.int8))
        integers = quantised.add("QuantizeLinear", name, *grid, axis=axis)
        return quantised.add("DequantizeLinear", integers, *grid, axis=axis)

    def activation(name: str) -> str:
        if name not in activations:
            activations[name] = pair(name, np.array((calibration.ranges[name].peak or 1) / 127, np.float32))
        return activations[name]

    for node in graph.nodes:
        if node in layers:
            source, weights, *biases = node.inputs
            axis = 0 if node.op == "Conv" else 1
            scales = rounded_weights(graph.constants[weights], axis)[1]
            quantised.keep(node, inputs=[activation(source), pair(weights, scales, axis), *biases])
        elif node in skips:
            quantised.keep(node, inputs=[activation(name) if name == skips[node] else name for name in node.inputs])
        else:
            quantised.keep(node)
    return quantised


def _skip_connections(graph: Graph, layers: Collection[Node], calibration: Calibration) -> dict[Node, str]:
    """For each sum between an INT8 convolution and another INT8 layer, its other operand.

    Left in float, that operand would make the fused convolution write floats, and the next quantiser a kernel apart.
    """
    consumers = graph.consumers()
    fusing = {node.output for node in layers if node.op == "Conv" and len(consumers[node.output]) == 1}

    def is_quantised_next(name: str) -> bool:
        return any(
            reader in layers or (reader.op in MOVES | {"Relu", "Concat"} and is_quantised_next(reader.output))
            for reader in consumers[name]
        )

    skips = {}
    for node in graph.nodes:
        if node.op == "Add" and fusing.intersection(node.inputs) and is_quantised_next(node.output):
            skip = node.inputs[1] if node.inputs[0] in fusing else node.inputs[0]
            has_scale = skip in calibration.ranges and skip not in calibration.level_following
            if has_scale and graph.shapes[skip] == graph.shapes[node.output]:
                skips[node] = skip
    return skips
