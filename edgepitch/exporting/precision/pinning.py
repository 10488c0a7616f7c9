"""Finding what must stay in FP32 in a graph whose author has not said: its spectrum, and its decoding."""

from __future__ import annotations

import dataclasses
from collections import Counter

from edgepitch.description import FEATURES
from edgepitch.exporting.core.ir import Graph, Node
from edgepitch.exporting.precision.layers import WEIGHTED, feeding_weighted_nodes

#: Past one of these, a tensor is no longer samples or a spectrum of them.
_ENDS_OF_A_FRONT_END = frozenset(
    """
    BatchNormalization Celu Elu Erf GRU HardSigmoid HardSwish InstanceNormalization LSTM LayerNormalization LeakyRelu
    Log PRelu RNN Relu Selu Sigmoid Sin Softmax Softplus Tanh
    """.split()  # noqa: SIM905
)
_MAGNITUDES = frozenset({"Abs", "Log", "Pow", "ReduceL2", "ReduceSumSquare", "Sqrt"})


def pin_spectrum_and_decoding(graph: Graph) -> Graph:
    """Pin all from the samples to their magnitudes, filter bank and logarithm, and all after the last weights.

    Precision is chosen by layer, so each node with weights first becomes a layer of its own.
    """
    inner = feeding_weighted_nodes(graph)
    front_end = _front_end(graph, inner)
    named, pinned = graph.blank(), set(graph.pinned)
    uses: Counter[str] = Counter()
    for node in graph.nodes:
        layer = node.layer
        if node.op in WEIGHTED:
            uses[layer] += 1
            layer += f"#{uses[layer]}" if uses[layer] > 1 else ""
        elif node in front_end or not inner.intersection(node.outputs):
            layer += ":fp32"
        if node in front_end or layer.endswith(":fp32"):
            pinned.add(layer)
        named.keep(node, layer=layer)
    return dataclasses.replace(named, pinned=frozenset(pinned))


def _front_end(graph: Graph, inner: set[str]) -> set[Node]:
    """Wherever a value squared would overflow FP16, or a faint one round to nothing in INT8."""
    raw, reached = {FEATURES}, []
    magnitudes: set[str] = set()
    for node in graph.nodes:
        floats = [name for name in node.inputs if name in graph.shapes and name not in graph.constants]
        if floats and raw.issuperset(floats):
            reached.append(node)
            if node.op not in _ENDS_OF_A_FRONT_END:
                raw.update(node.outputs)
            if _takes_magnitudes(node) or magnitudes.issuperset(floats):
                magnitudes.update(node.outputs)
    needed: set[str] = set()
    nodes = set()
    for node in reversed(reached):
        is_filter_bank = node.output in magnitudes and node.op in WEIGHTED and _only_adds(graph, node)
        if (node.output in inner and (_takes_magnitudes(node) or is_filter_bank)) or node.output in needed:
            nodes.add(node)
            needed.update(node.inputs)
    return nodes


def _takes_magnitudes(node: Node) -> bool:
    return node.op in _MAGNITUDES or (node.op == "Mul" and len(set(node.inputs)) == 1)


def _only_adds(graph: Graph, node: Node) -> bool:
    return any(graph.constants[name].min() >= 0 for name in node.inputs[:2] if name in graph.constants)
