"""The parts from which a 1-D convolution is rebuilt as matrix products."""

from __future__ import annotations

import numpy as np

from edgepitch.exporting.core.ir import CHANNELS_FIRST, CHANNELS_LAST, Graph, Node, has_unit_steps

#: The integer kernels compute this many outputs at once, wanted or not.
LANES = 16


def is_plain_1d(graph: Graph, node: Node) -> bool:
    """Whether this convolves ``[frames, channels, 1, positions]`` of fixed length, with unit steps."""
    if node.op != "Conv" or len(shape := graph.shapes[node.inputs[0]]) != 4:
        return False
    unpadded_in_height = not any(node.attributes.get("pads", ())[::2])
    return has_unit_steps(node) and shape[2] == 1 and shape[3] is not None and unpadded_in_height


def output_length(graph: Graph, node: Node) -> int:
    """The positions in a 1-D convolution's output."""
    return graph.shapes[node.output][3] or 0


def rounded_up(count: int, multiple: int) -> int:
    """The least multiple that is no less than ``count``."""
    return -(-count // multiple) * multiple


def add_padded_input(graph: Graph, node: Node) -> str:
    """What the convolution slides over, channels last."""
    signal = graph.add("Transpose", node.inputs[0], perm=CHANNELS_LAST)
    _, before, _, after = node.attributes.get("pads", [0] * 4)
    if before or after:
        return graph.add("Pad", signal, graph.constant([0, 0, before, 0, 0, 0, after, 0], np.int64))
    return signal


def add_windows(graph: Graph, node: Node, padded: str, starts: np.ndarray, size: int) -> str:
    """Windows of the padded input, one after another. Past its end, it starts again."""
    length = output_length(graph, node) + graph.constants[node.inputs[1]].shape[3] - 1
    positions = np.add.outer(starts, np.arange(size)) % length
    return graph.add("Gather", padded, graph.constant(positions.ravel(), np.int64), axis=2)


def add_unfolded(graph: Graph, node: Node, padded: str, positions: np.ndarray) -> str:
    """The convolution's outputs at these positions, as one product."""
    weights, *biases = (graph.constants[name] for name in node.inputs[1:])
    windows = add_windows(graph, node, padded, positions, weights.shape[3])
    return add_product(graph, node, windows, window_matrix(weights[:, :, 0]), *biases)


def window_matrix(weights: np.ndarray) -> np.ndarray:
    """``[outputs, inputs, taps]`` as the matrix for a channels-last window."""
    return weights.transpose(0, 2, 1).reshape(len(weights), -1)


def add_product(graph: Graph, node: Node, name: str, matrix: np.ndarray, *bias: np.ndarray, group: int = 1) -> str:
    """All rows at once, as one image: ONNX Runtime's integer kernels take a batch image by image."""
    image = graph.reshape(name, (1, 1, None, group * matrix.shape[1]))
    return add_pointwise(graph, node, image, matrix, *bias, group=group)


def add_pointwise(graph: Graph, node: Node, name: str, matrix: np.ndarray, *bias: np.ndarray, group: int = 1) -> str:
    """The matrix, applied at each position of a channels-last image."""
    image = graph.add("Transpose", name, perm=CHANNELS_FIRST)
    constants = (graph.constant(value, np.float32) for value in (matrix[:, :, None, None], *bias))
    result = graph.add("Conv", image, *constants, group=group, layer=node.layer)
    return graph.add("Transpose", result, perm=CHANNELS_LAST)
