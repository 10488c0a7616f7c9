"""A first layer that runs once over the recording, where frames of raw samples overlap many times.

The graph checks that each frame goes on from the one before. If any does not, it lays them all end to end, so the
result is the same for any input.
"""

from __future__ import annotations

from typing import Collection, NamedTuple

import numpy as np
from onnx import TensorProto

from edgepitch.description import FEATURES
from edgepitch.exporting.core.ir import CHANNELS_FIRST, CHANNELS_LAST, RESHAPES, TO_THE_END, Graph, Node
from edgepitch.exporting.cpu_int8.conv_builders import is_plain_1d, output_length


class FirstBlock(NamedTuple):
    """The three nodes that are shared among frames."""

    conv: Node
    relu: Node
    pool: Node


def share_first_conv(graph: Graph, float_layers: Collection[str]) -> Graph:
    """Run the first convolution, ReLU and pool once for all frames, if that layer stays in FP32."""
    block = _first_block(graph)
    if not block or block.conv.layer not in float_layers:
        return graph
    rewritten = graph.blank()
    for node in graph.nodes:
        if node is block.pool:
            _add_shared_block(rewritten, block)
        else:
            rewritten.keep(node)
    return rewritten


def _first_block(graph: Graph) -> FirstBlock | None:
    """An unpadded convolution of the samples as they are, with its ReLU and its pool."""
    front_end, consumers = graph.description.front_end, graph.consumers()
    if front_end.kind != "waveform" or front_end.options.get("standardise"):
        return None
    chain: list[Node] = []
    name = FEATURES
    while len(chain) < len(FirstBlock._fields) and len(consumers[name]) == 1:
        (node,) = consumers[name]
        name = node.output
        if chain or node.op not in RESHAPES:
            chain.append(node)
    if [node.op for node in chain] != ["Conv", "Relu", "MaxPool"]:
        return None
    block = FirstBlock(*chain)
    padded = any(any(node.attributes.get("pads", ())) or node.attributes.get("ceil_mode") for node in chain)
    whole_frames = graph.shapes[block.conv.inputs[0]][1:] == (1, 1, *front_end.shape)
    return block if whole_frames and is_plain_1d(graph, block.conv) and not padded else None


def _add_shared_block(graph: Graph, block: FirstBlock) -> None:
    conv, relu, pool = block
    (window,) = graph.description.front_end.shape
    step = _step(graph, window, graph.description.framing.stride)
    shared = graph.add("Sub", _integers(graph, window), step)
    start = graph.reshape(graph.slice(graph.slice(FEATURES, 0, 0, 1), 1, 0, shared), (1, 1, 1, None))
    rest = graph.reshape(graph.slice(FEATURES, 1, shared, TO_THE_END), (1, 1, 1, None))

    signal = graph.add("Concat", start, rest, axis=3)
    signal = graph.add("Conv", signal, *conv.inputs[1:], layer=conv.layer, **conv.attributes)
    signal = graph.add("Relu", signal, layer=relu.layer)
    signal = graph.add("MaxPool", signal, layer=pool.layer, **{**pool.attributes, "strides": [1, 1]})
    positions = graph.reshape(graph.add("Transpose", signal, perm=CHANNELS_LAST), (None, graph.shapes[pool.output][1]))

    frames = graph.frame_count(FEATURES)
    numbers = graph.add("Range", graph.constant(0, np.int64), frames, graph.constant(1, np.int64))
    firsts = graph.reshape(graph.add("Mul", numbers, step), (None, 1, 1))
    within = graph.constant(pool.attributes["strides"][1] * np.arange(output_length(graph, pool)), np.int64)
    maps = graph.add("Gather", positions, graph.add("Add", firsts, within))
    graph.add("Transpose", maps, output=pool.output, perm=CHANNELS_FIRST)


def _step(graph: Graph, window: int, stride: int) -> str:
    """How many new samples each frame brings: ``stride`` if all of them overlap as they should, or else ``window``."""
    earlier = graph.slice(graph.slice(FEATURES, 0, 0, -1), 1, stride, TO_THE_END)
    later = graph.slice(graph.slice(FEATURES, 0, 1, TO_THE_END), 1, 0, window - stride)
    gaps = graph.reshape(graph.add("Abs", graph.add("Sub", earlier, later)), (None,))
    # A lone frame has no gaps, and ONNX Runtime 1.16 cannot sum nothing.
    mismatch = graph.add("ReduceSum", graph.add("Concat", gaps, graph.constant([0], np.float32), axis=0), keepdims=0)
    apart = graph.add("Cast", mismatch, to=TensorProto.BOOL)
    return graph.add("Where", apart, _integers(graph, window), _integers(graph, stride))


def _integers(graph: Graph, *values: int) -> str:
    return graph.constant(values, np.int64)
