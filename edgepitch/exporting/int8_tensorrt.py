"""The INT8 graph as TensorRT wants it: symmetric Q/DQ pairs, weights stored as floats, and biases left in float."""

from __future__ import annotations

from typing import Collection

import numpy as np

from edgepitch.exporting.calibration import Calibration, weight_scales
from edgepitch.exporting.ir import Graph
from edgepitch.exporting.layers import WEIGHTED, useful_range


def qdq_graph(graph: Graph, calibration: Calibration, float_layers: Collection[str]) -> Graph:
    quantised, consumers = graph.blank(), graph.consumers()
    rounded: dict[str, str] = {}

    def pair(name: str, scale: np.ndarray, output: str = "", **axis: int) -> str:
        grid = quantised.constant(scale), quantised.constant(np.zeros_like(scale, np.int8))
        integers = quantised.add("QuantizeLinear", name, *grid, **axis)
        return quantised.add("DequantizeLinear", integers, *grid, output=output, **axis)

    def scale_of(name: str) -> np.ndarray:
        return np.array((useful_range(graph, consumers, calibration, name).peak or 1) / 127, np.float32)

    for node in graph.nodes:
        if node.op not in WEIGHTED or node.layer in float_layers:
            quantised.keep(node)
            continue
        source, weights, *biases = node.inputs
        if source not in rounded:
            rounded[source] = pair(source, scale_of(source), axis=0)
        axis = 0 if node.op == "Conv" else 1
        inputs = [rounded[source], pair(weights, weight_scales(graph.constants[weights], axis), axis=axis), *biases]
        if node.op == "MatMul":
            quantised.keep(node, inputs=inputs)
        else:
            # ONNX Runtime uses an integer kernel only for a convolution whose result is quantised at once.
            result = quantised.add("Conv", *inputs, layer=node.layer, **node.attributes)
            rounded[node.output] = pair(result, scale_of(node.output), output=node.output, axis=0)
    return quantised.tidy()
