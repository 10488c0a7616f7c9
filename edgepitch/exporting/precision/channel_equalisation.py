"""Evening out the channels of each map, so that one INT8 scale suits them all.

ReLU, pooling and sums pass a positive gain per channel unchanged. So the layer that writes a map can apply one, and the
layers that read it can take it out again, which leaves the float result as it was.
"""

from __future__ import annotations

from collections import defaultdict
from typing import Sequence

import numpy as np

from edgepitch.exporting.core.ir import Graph, Node
from edgepitch.exporting.precision.calibration import channel_peaks
from edgepitch.inference.plain import Call

_PASSING = frozenset({"Relu", "LeakyRelu", "MaxPool", "AveragePool", "Slice", "Pad", "Add"})
#: A channel that was all but idle in calibration may not be on other audio.
_LOWEST_SHARE_OF_MEDIAN = 0.5


def equalise_channels(graph: Graph, calls: Sequence[Call]) -> Graph:
    """Move gains between neighbouring layers, by each channel's peak on these calls."""
    families, consumers = _families(graph), graph.consumers()
    watched = [name for family in families for name in family if {node.op for node in consumers[name]} != {"Relu"}]
    peaks = channel_peaks(graph, watched, calls)
    divisors: dict[str, np.ndarray] = {}
    for family in families:
        peak = np.max([peaks[name] for name in family if name in peaks], axis=0)
        divisor = _relative(peak)
        readers = [node for name in family for node in consumers[name] if node.op == "Conv"]
        if readers:  # their weights are rounded too, so the two share the imbalance
            divisor = np.sqrt(divisor / _relative(np.max([_reach(graph, node) for node in readers], axis=0)))
        divisors.update(dict.fromkeys(family, divisor))

    result = graph.blank()
    for node in graph.nodes:
        if node.op in _PASSING or not (node.inputs[0] in divisors or node.output in divisors):
            result.keep(node)
            continue
        before, after = (divisors.get(name, np.ones(1)) for name in (node.inputs[0], node.output))
        values = [graph.constants[name] for name in node.inputs[1:]]
        if node.op == "Conv":
            values = [values[0] * (before / after[:, None])[:, :, None, None], *(bias / after for bias in values[1:])]
        else:
            gain, bias, mean, variance = values
            values = [gain * before / after, bias / after, mean / before, variance]
        result.keep(node, inputs=[node.inputs[0], *(result.constant(value, np.float32) for value in values)])
    return result


def _relative(peaks: np.ndarray) -> np.ndarray:
    return np.maximum(peaks / (np.median(peaks) or peaks.max() or 1), _LOWEST_SHARE_OF_MEDIAN)


def _reach(graph: Graph, convolution: Node) -> np.ndarray:
    """Each input channel's largest weight, as a share of the largest in the same output channel."""
    weights = np.abs(graph.constants[convolution.inputs[1]]).max(axis=(2, 3))
    return (weights / np.maximum(weights.max(axis=1, keepdims=True), np.finfo(np.float32).tiny)).mean(axis=0)


def _families(graph: Graph) -> list[list[str]]:
    """Sets of maps that must share their gains, where all that write and read them can take the gains in."""
    parents: dict[str, str] = {}

    def root(name: str) -> str:
        return root(parents[name]) if name in parents else name

    fixed = {*graph.outputs, *graph.description.input_names}
    for node in graph.nodes:
        maps = [name for name in node.inputs if name not in graph.constants and name]
        if _passes_gains(graph, node):
            parents.update(dict.fromkeys(map(root, maps), node.output))
        elif node.op in ("Conv", "BatchNormalization") and len(maps) == 1 and len(graph.shapes[node.output]) == 4:
            fixed.update(maps if node.attributes.get("group", 1) > 1 else ())
        else:
            fixed.update(maps, node.outputs)
    families = defaultdict(list)
    for node in graph.nodes:
        families[root(node.output)].append(node.output)
    excluded = set(map(root, fixed))
    return [family for name, family in families.items() if name not in excluded]


def _passes_gains(graph: Graph, node: Node) -> bool:
    maps = node.inputs if node.op == "Add" else node.inputs[:1]
    shapes = [graph.shapes.get(name, ()) for name in (*maps, node.output)]
    same_channels = all(len(shape) == 4 and shape[1] == shapes[0][1] for shape in shapes)
    if node.op not in _PASSING or not same_channels or any(name in graph.constants for name in maps):
        return False
    return node.op != "Pad" or graph.pads_with_zeros(node)
