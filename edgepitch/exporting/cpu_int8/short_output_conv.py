"""Convolutions with few outputs as matrix products for the whole batch, which read their weights once."""

from __future__ import annotations

from typing import Collection, Sequence

import numpy as np

from edgepitch.exporting.core.ir import CHANNELS_FIRST, CHANNELS_LAST, Graph, Node
from edgepitch.exporting.cpu_int8.conv_builders import (
    add_padded_input,
    add_product,
    add_unfolded,
    is_plain_1d,
    output_length,
    window_matrix,
)

_FEW_OUTPUTS = 6
#: With fewer multiply-adds for each input value, Karatsuba's extra passes cost more than they save.
_LEAST_REUSE = 512

# Karatsuba: two outputs of two taps from three products, each of some inputs and some taps.
_INPUTS = np.array([[1, -1, 0], [0, 1, 0], [0, -1, 1]])
_TAPS = np.array([[1, 0], [1, 1], [0, 1]])


def unfold_short_output_convs(graph: Graph, float_layers: Collection[str]) -> Graph:
    """Rewrite each INT8 convolution with few output positions as matrix products."""
    rewritten = graph.blank()
    for node in graph.nodes:
        if node.layer in float_layers or not has_few_outputs(graph, node):
            rewritten.keep(node)
        else:
            rewrite = _karatsuba if _suits_karatsuba(graph, node) else _unfolded
            add_rows_as_map(rewritten, node, rewrite(rewritten, node))
    return rewritten


def has_few_outputs(graph: Graph, node: Node) -> bool:
    """Whether this is a plain 1-D convolution with so few output positions that unfolding it pays."""
    return is_plain_1d(graph, node) and output_length(graph, node) <= _FEW_OUTPUTS


def add_rows_as_map(graph: Graph, node: Node, rows: str) -> None:
    """Gives the convolution's output, from its values in channels-last order."""
    maps = graph.reshape(rows, (None, 1, output_length(graph, node), graph.shapes[node.output][1]))
    graph.add("Transpose", maps, output=node.output, perm=CHANNELS_FIRST)


def _unfolded(graph: Graph, node: Node) -> str:
    return add_unfolded(graph, node, add_padded_input(graph, node), np.arange(output_length(graph, node)))


def _suits_karatsuba(graph: Graph, node: Node) -> bool:
    outputs, _, _, taps = graph.constants[node.inputs[1]].shape
    return output_length(graph, node) == 4 and taps % 4 == 0 and taps > 4 and 4 * outputs >= _LEAST_REUSE


def _karatsuba(graph: Graph, node: Node) -> str:
    """The rule applied twice, which gives four outputs of four taps from nine products instead of sixteen."""
    weights, *biases = (graph.constants[name] for name in node.inputs[1:])
    outputs, inputs, *_ = weights.shape
    filters = [np.convolve(np.kron(outer, [1, 0])[:-1], inner) for outer in _INPUTS for inner in _INPUTS]
    products = []
    for difference, taps in zip(filters, np.kron(_TAPS, _TAPS)):
        depthwise = graph.constant(np.tile(np.trim_zeros(difference, "b"), (inputs, 1, 1, 1)), np.float32)
        settings = {"group": inputs, "strides": [1, 4], "pads": node.attributes.get("pads", [0] * 4)}
        signal = graph.add("Conv", node.inputs[0], depthwise, layer=node.layer, **settings)
        matrix = window_matrix(weights.reshape(outputs, inputs, -1, 4) @ taps)
        shared = biases if taps.all() else []  # the one product that is in every output
        products.append(add_product(graph, node, graph.add("Transpose", signal, perm=CHANNELS_LAST), matrix, *shared))
    halves = zip(*(_combined(graph, products[first : first + 3]) for first in (0, 3, 6)))
    (first, third), (second, fourth) = (_combined(graph, half) for half in halves)
    return graph.add("Concat", first, second, third, fourth, axis=3)


def _combined(graph: Graph, products: Sequence[str]) -> list[str]:
    left, shared, right = products
    return [graph.add("Add", left, shared), graph.add("Add", right, shared)]
