"""The layers that do a graph's arithmetic, and which of them a lower precision must leave alone."""

from __future__ import annotations

import math
from typing import Collection

import numpy as np

from edgepitch.exporting.core.ir import MOVES, Graph, Node
from edgepitch.exporting.precision.calibration import Calibration, Range

WEIGHTED = frozenset({"Conv", "ConvTranspose", "MatMul", "LSTM", "GRU"})

_FP16_SAFE_PEAK = float(np.finfo(np.float16).max) / 4
_NEGLIGIBLE_SHARE = 1e-3


def weighted_nodes(graph: Graph) -> list[Node]:
    """The convolutions, matrix products and recurrent layers, in order."""
    return [node for node in graph.nodes if node.op in WEIGHTED]


def layer_names(graph: Graph) -> list[str]:
    """The layers that have such a node, in order."""
    return list(dict.fromkeys(node.layer for node in weighted_nodes(graph)))


def macs_per_frame(graph: Graph, node: Node) -> int:
    """The multiply-adds of one weighted node, counting each size that varies as 1."""

    def elements(name: str) -> int:
        return math.prod(size or 1 for size in graph.shapes.get(name, ()))

    source, weights = (graph.shapes[name] for name in node.inputs[:2])
    if node.op == "Conv":
        return elements(node.output) * elements(node.inputs[1]) // (weights[0] or 1)
    if node.op == "ConvTranspose":
        return elements(node.inputs[0]) * elements(node.inputs[1]) // (weights[0] or 1)
    if node.op == "MatMul":
        return elements(node.output) * (source[-1] or 1)
    return elements(node.inputs[0]) // (source[-1] or 1) * (elements(node.inputs[1]) + elements(node.inputs[2]))


def total_macs(graph: Graph, without: Collection[str] = ()) -> int:
    """The multiply-adds for each frame, ``without`` those layers."""
    return sum(macs_per_frame(graph, node) for node in weighted_nodes(graph) if node.layer not in without)


def useful_range(graph: Graph, consumers: dict[str, list[Node]], calibration: Calibration, name: str) -> Range:
    """The range in which a tensor is next used: less what a ReLU discards, and shared with what it is joined to."""
    while len(readers := consumers[name]) == 1 and name not in graph.outputs:
        if readers[0].op not in MOVES - {"MaxPool"} | {"Relu", "Concat"}:
            break
        name = readers[0].output
    return calibration.ranges[name]


def overflows_fp16(graph: Graph, calibration: Calibration, node: Node) -> bool:
    """Whether the node's inputs, weights or outputs come within a factor of four of FP16's largest value."""
    peaks = [calibration.ranges[name].peak for name in (*node.inputs, *node.outputs) if name in calibration.ranges]
    weights = [graph.constants[name] for name in node.inputs if name in graph.constants and name in graph.shapes]
    return max([*peaks, *(np.abs(value).max() for value in weights)], default=0) > _FP16_SAFE_PEAK


def unfit_for_fp16(graph: Graph, calibration: Calibration) -> dict[str, str]:
    """Layers that stay in FP32, with the reason for each."""
    reasons = {}
    for node in weighted_nodes(graph):
        if node.layer in graph.pinned:
            reasons[node.layer] = _why_pinned(graph)
        elif overflows_fp16(graph, calibration, node):
            reasons[node.layer] = "values that could overflow FP16"
    return reasons


def unfit_for_int8(graph: Graph, calibration: Calibration) -> dict[str, str]:
    """Layers that stay in FP32, with the reason for each.

    Where caution would leave a user's network no layer at all, its checks decide in place of the cautious rules.
    """
    reasons = _unfit_for_int8(graph, calibration, cautious=True)
    if graph.description.spec and reasons.keys() >= set(layer_names(graph)):
        return _unfit_for_int8(graph, calibration, cautious=False)
    return reasons


def _unfit_for_int8(graph: Graph, calibration: Calibration, cautious: bool) -> dict[str, str]:
    reasons = {}
    inner = feeding_weighted_nodes(graph)
    for node in weighted_nodes(graph):
        if node.layer in graph.pinned:
            reasons[node.layer] = _why_pinned(graph)
        elif node.op in ("LSTM", "GRU"):
            reasons[node.layer] = f"TensorRT has no INT8 {node.op}"
        elif node.op == "ConvTranspose":
            reasons[node.layer] = "ONNX Runtime has no INT8 transposed convolution to check it with"
        elif node.inputs[0] in graph.constants or not _has_plain_weights(graph, node):
            reasons[node.layer] = "no single fixed set of weights"
        elif cautious and node.inputs[0] in calibration.level_following:
            reasons[node.layer] = "the input follows the recording's level, so quiet audio would round to nothing"
        elif cautious and node.op == "Conv" and node.output not in inner:
            reasons[node.layer] = "an INT8 convolution would round the scores to 256 levels"
    costs = dict.fromkeys(layer_names(graph), 0)
    for node in weighted_nodes(graph):
        costs[node.layer] += 0 if node.layer in reasons else macs_per_frame(graph, node)
    for layer, cost in costs.items():
        if cost < _NEGLIGIBLE_SHARE * sum(costs.values()):
            reasons.setdefault(layer, "too small to gain from INT8")
    return reasons


def _why_pinned(graph: Graph) -> str:
    return "part of the spectrum" if graph.description.spec else "kept in FP32 by the network"


def _has_plain_weights(graph: Graph, node: Node) -> bool:
    constant = all(name in graph.constants for name in node.inputs[1:])
    return constant and (node.op == "Conv" or graph.constants[node.inputs[1]].ndim == 2)


def feeding_weighted_nodes(graph: Graph) -> set[str]:
    """The tensors on which some node with weights depends."""
    feeding: set[str] = set()
    for node in reversed(graph.nodes):
        if node.op in WEIGHTED or feeding.intersection(node.outputs):
            feeding.update(filter(None, node.inputs))
    return feeding
