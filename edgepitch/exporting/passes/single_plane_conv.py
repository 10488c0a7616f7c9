"""Float convolutions that read their channels where they lie, as the rows of one plane.

A map that comes as ``[1, frames, channels, positions]`` needs no transpose then, and ONNX Runtime's kernel for thin
inputs writes its result once rather than once per channel.
"""

from __future__ import annotations

from edgepitch.exporting.core.ir import Graph, Node, has_unit_steps

_FRAMES_WITH_CHANNELS = [0, 2, 1, 3]


def fold_channels_into_plane(graph: Graph) -> Graph:
    """Rewrite each convolution of one frame's channels that comes after a swap of frames and channels."""
    rewritten, producers = graph.blank(), graph.producers()
    for node in graph.nodes:
        swap = producers.get(node.inputs[0]) if _reads_one_frame(graph, node) else None
        if not (swap and swap.op == "Transpose" and swap.attributes["perm"] == _FRAMES_WITH_CHANNELS):
            rewritten.keep(node)
            continue
        _, channels, _, positions = graph.shapes[swap.output]
        plane = rewritten.reshape(swap.inputs[0], (1, 1, None, positions))
        weights = rewritten.constant(graph.constants[node.inputs[1]].transpose(_FRAMES_WITH_CHANNELS))
        rewritten.add(
            "Conv", plane, weights, *node.inputs[2:], output=node.output, layer=node.layer, strides=[channels, 1]
        )
    return rewritten


def _reads_one_frame(graph: Graph, node: Node) -> bool:
    if node.op != "Conv" or node.inputs[1] not in graph.constants or len(shape := graph.shapes[node.inputs[0]]) != 4:
        return False
    only_frames_vary = shape[0] == 1 and shape[2] is None and shape.count(None) == 1
    one_row = graph.shapes[node.inputs[1]][2] == 1 and not any(node.attributes.get("pads", ()))
    return only_frames_vary and one_row and has_unit_steps(node)
