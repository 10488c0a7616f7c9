"""A float convolution that is pooled in pairs, without ever writing the map that is twice as long.

The larger of two neighbours is the first plus the ReLU of their difference. ONNX Runtime fuses both steps into the
convolutions that give the two terms.
"""

from __future__ import annotations

from typing import Collection

import numpy as np

from edgepitch.exporting.ir import Graph, Node
from edgepitch.exporting.products import is_plain_1d, output_length
from edgepitch.exporting.simplifying import measured


def with_pairs_pooled(graph: Graph, float_layers: Collection[str]) -> Graph:
    rewritten, producers = graph.blank(), graph.producers()
    for node in graph.nodes:
        relu = producers.get(node.inputs[0]) if _pools_pairs(node) else None
        conv = producers.get(relu.inputs[0]) if relu and relu.op == "Relu" else None
        if conv and conv.layer in float_layers and is_plain_1d(graph, conv) and output_length(graph, conv) % 2 == 0:
            rewritten.add("Relu", _larger_of_each_pair(rewritten, conv), output=node.output)
        else:
            rewritten.keep(node)
    return measured(rewritten.tidy())


def _pools_pairs(node: Node) -> bool:
    settings = node.attributes
    in_pairs = settings.get("kernel_shape") == settings.get("strides") == [1, 2]
    adjacent = set(settings.get("dilations", ())) <= {1}
    return node.op == "MaxPool" and in_pairs and adjacent and not any(settings.get("pads", ()))


def _larger_of_each_pair(graph: Graph, conv: Node) -> str:
    source, weights, *biases = conv.inputs
    rise = graph.constant(-np.diff(graph.constants[weights], prepend=0, append=0), np.float32)
    settings = {"layer": conv.layer, "strides": [1, 2], "pads": conv.attributes.get("pads", [0] * 4)}
    gain = graph.add("Relu", graph.add("Conv", source, rise, **settings))
    return graph.add("Add", graph.add("Conv", source, weights, *biases, **settings), gain)
