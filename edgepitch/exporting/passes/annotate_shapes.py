"""The few shapes that are worth writing into a file."""

from __future__ import annotations

import dataclasses

from edgepitch.exporting.core.ir import Graph


def annotate_conv_sums(graph: Graph) -> Graph:
    """ONNX Runtime fuses a sum into its convolutions only where it is told that their lengths agree."""
    producers = graph.producers()
    shapes: dict[str, tuple[int | str, ...]] = {}
    for node in graph.nodes:
        terms = [producers.get(name) for name in node.inputs]
        if node.op == "Add" and all(term and term.op == "Conv" and term.output in graph.shapes for term in terms):
            first, second = (graph.shapes[name] for name in node.inputs)
            if first == second:
                shared = tuple(size or f"rows_{len(shapes)}" for size in first)
                shapes.update(dict.fromkeys(node.inputs, shared))
    return dataclasses.replace(graph, annotations=shapes)
