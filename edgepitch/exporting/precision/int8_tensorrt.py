"""The INT8 graph as TensorRT wants it: symmetric Q/DQ pairs, weights stored as floats, and biases left in float."""

from __future__ import annotations

from typing import Collection

import numpy as np

from edgepitch.exporting.core.ir import Graph
from edgepitch.exporting.precision.calibration import Calibration
from edgepitch.exporting.precision.layers import WEIGHTED, useful_range
from edgepitch.exporting.precision.weights import rounded_weights


def insert_qdq(graph: Graph, calibration: Calibration, float_layers: Collection[str]) -> Graph:
    quantised, consumers = graph.blank(), graph.consumers()
    rounded: dict[str, str] = {}
    products = {node.output for node in graph.nodes if node.op == "MatMul" and node.layer not in float_layers}

    def pair(name: str, scale: np.ndarray, axis: int = 0, output: str = "") -> str:
        grid = quantised.constant(scale), quantised.constant(np.zeros_like(scale, np.int8))
        integers = quantised.add("QuantizeLinear", name, *grid, axis=axis)
        return quantised.add("DequantizeLinear", integers, *grid, output=output, axis=axis)

    def scale_of(name: str) -> np.ndarray:
        return np.array((useful_range(graph, consumers, calibration, name).peak or 1) / 127, np.float32)

    for node in graph.nodes:
        if node.op == "Add" and node.inputs[0] in products and node.inputs[1] in graph.constants:
            # ONNX Runtime would fold an Add into a Gemm, which it then runs in float.
            quantised.keep(
                node, op="Sub", inputs=[node.inputs[0], quantised.constant(-graph.constants[node.inputs[1]])]
            )
            continue
        if node.op not in WEIGHTED or node.layer in float_layers:
            quantised.keep(node)
            continue
        source, weights, *biases = node.inputs
        if source not in rounded:
            rounded[source] = pair(source, scale_of(source))
        axis = 0 if node.op == "Conv" else 1
        inputs = [rounded[source], pair(weights, rounded_weights(graph.constants[weights], axis)[1], axis=axis)]
        if node.op == "MatMul":
            quantised.keep(node, inputs=inputs)
        else:
            # ONNX Runtime uses an integer kernel only for a convolution whose result is quantised at once.
            result = quantised.add("Conv", *inputs, *biases, layer=node.layer, **node.attributes)
            rounded[node.output] = pair(result, scale_of(node.output), output=node.output)
    return quantised
