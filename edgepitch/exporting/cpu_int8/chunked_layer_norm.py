"""Large layer norms, a few frames at a time, so that their float maps stay in the cache between two runs of bytes."""

from __future__ import annotations

import numpy as np

from edgepitch.exporting.core.ir import Graph, Node

_CHUNKS = 16
_LARGE_MAP = 4096
#: The operators that may give a norm its floats, and which of their inputs counts the frames.
_FRAMES_INPUT = {"DequantizeLinear": 0, "Gather": 1}


def chunk_layer_norms(graph: Graph) -> Graph:
    """Split each large layer norm between two quantised maps by frames. The result is exactly the same."""
    rewritten, producers = graph.blank(), graph.producers()
    for node in graph.nodes:
        norm = producers.get(node.inputs[0]) if node.op == "QuantizeLinear" else None
        source = producers.get(norm.inputs[0]) if norm and _is_large_norm(graph, norm) else None
        if norm and source and _can_split(graph, source):
            _add_in_chunks(rewritten, source, norm, node)
        else:
            rewritten.keep(node)
    return rewritten


def _is_large_norm(graph: Graph, node: Node) -> bool:
    is_norm = node.op == "LayerNormalization" and node.attributes["axis"] != 0
    return is_norm and graph.constants.get(node.inputs[1], np.empty(0)).size >= _LARGE_MAP


def _can_split(graph: Graph, node: Node) -> bool:
    splittable = node.op in _FRAMES_INPUT and node.inputs[_FRAMES_INPUT[node.op]] not in graph.constants
    return splittable and not node.attributes.get("axis")


def _add_in_chunks(graph: Graph, source: Node, *rest: Node) -> None:
    """With fewer frames than chunks, some chunks are empty."""
    whole = source.inputs[_FRAMES_INPUT[source.op]]
    staggered = graph.add("Add", graph.frame_count(whole), graph.constant(np.arange(_CHUNKS), np.int64))
    sizes = graph.add("Div", staggered, graph.constant(_CHUNKS, np.int64))
    results = []
    for chunk in graph.split(_CHUNKS, whole, sizes, axis=0):
        chunk = graph.add(source.op, *(chunk if name == whole else name for name in source.inputs))
        for node in rest:
            chunk = graph.add(node.op, chunk, *node.inputs[1:], layer=node.layer, **node.attributes)
        results.append(chunk)
    graph.add("Concat", *results, output=rest[-1].output, axis=0)
