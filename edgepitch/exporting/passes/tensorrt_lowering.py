"""Passes that spell out operators which TensorRT 8.5 lacks."""

from __future__ import annotations

import numpy as np

from edgepitch.exporting.core.ir import Graph


def lower_layer_norm(graph: Graph) -> Graph:
    """Spell the operator out, in the pattern that ONNX Runtime and later TensorRTs fuse again."""
    plain = graph.blank()
    for node in graph.nodes:
        if node.op != "LayerNormalization":
            plain.keep(node)
            continue
        source, gain, *biases = node.inputs
        rank, layer = len(graph.shapes[node.output]), node.layer
        axes = list(range(node.attributes["axis"] % rank - rank, 0))
        centred = plain.add("Sub", source, plain.add("ReduceMean", source, axes=axes, layer=layer), layer=layer)
        squares = plain.add("Pow", centred, plain.constant(2, np.float32), layer=layer)
        variance = plain.add("ReduceMean", squares, axes=axes, layer=layer)
        floored = plain.add("Add", variance, plain.constant(node.attributes["epsilon"], np.float32), layer=layer)
        result = plain.add("Div", centred, plain.add("Sqrt", floored, layer=layer), layer=layer)
        result = plain.add("Mul", result, gain, layer=layer)
        for bias in biases:
            result = plain.add("Add", result, bias, layer=layer)
        plain.add("Identity", result, output=node.output)
    return plain
