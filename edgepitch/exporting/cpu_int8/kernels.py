"""Integer convolutions and gathers, arranged for ONNX Runtime's fastest kernels, with plenty to do per call."""

from __future__ import annotations

from typing import Any, NamedTuple, Sequence

import numpy as np

from edgepitch.exporting.core.ir import CHANNELS_FIRST, CHANNELS_LAST, ORT_DOMAIN, Graph, Node
from edgepitch.exporting.precision.weights import rounded_weights

_BIAS_LIMIT = 2**30  # leaves room in 32 bits for the products
_SHORT_ROW = 32
_LONG_RUN = 16


class Kernel(NamedTuple):
    """A convolution's int8 weights, its scale for each output channel, and its int32 bias."""

    weights: np.ndarray
    scales: np.ndarray
    bias: np.ndarray

    @classmethod
    def rounded(cls, weights: np.ndarray, bias: np.ndarray, input_scale: float) -> Kernel:
        integers, scales = rounded_weights(weights, axis=0)
        bias = np.rint(bias / (scales * input_scale)).clip(-_BIAS_LIMIT, _BIAS_LIMIT)
        return cls(integers, scales, bias.astype(np.int32))


def add_convolution(
    graph: Graph, node: Node, source: str, kernel: Kernel, grids: Sequence[Sequence[str]], attributes: dict[str, Any]
) -> str:
    """``grids`` holds the names of the input's scale and zero point, then those of the output's."""
    before, after = graph.shapes[node.inputs[0]], graph.shapes[node.output]
    zero = graph.constant(0, np.int8)

    def convolved(name: str, part: Kernel, **settings: Any) -> str:
        weights, scales, bias = map(graph.constant, part)
        inputs = name, *grids[0], weights, scales, zero, *grids[1], bias
        return graph.add("QLinearConv", *inputs, layer=node.layer, **settings)

    groups = attributes.get("group", 1)
    if len(before) != 4 or before[2] != 1 or after[2] != 1:
        return convolved(source, kernel, **attributes)
    channels_last = {"channels_last": 1, "domain": ORT_DOMAIN}
    if 1 < groups < (before[1] or 0):
        # The kernel that rounds its sums while they are still in registers takes no groups.
        parts = graph.split(groups, graph.add("Transpose", source, perm=CHANNELS_LAST), axis=3)
        kernels = map(Kernel._make, zip(*(np.split(array, groups) for array in kernel)))
        settings = {**attributes, **channels_last, "group": 1}
        result = graph.add("Concat", *(convolved(*pair, **settings) for pair in zip(parts, kernels)), axis=3)
    elif before[0] is None and (after[3] or _SHORT_ROW) < _SHORT_ROW:
        # A batch runs image by image, and each reads all the weights. As rows of one image, frames share that cost.
        rows = graph.reshape(graph.add("Transpose", source, perm=CHANNELS_LAST), (1, None, before[3], before[1]))
        result = graph.reshape(convolved(rows, kernel, **attributes, **channels_last), (None, 1, after[3], after[1]))
    else:
        return convolved(source, kernel, **attributes)
    return graph.add("Transpose", result, perm=CHANNELS_FIRST)


def add_gather(graph: Graph, node: Node, source: str) -> str:
    """Runs of consecutive indices are copied as slices, where a gather would take them one by one."""
    indices, axis = graph.constants[node.inputs[1]], node.attributes.get("axis", 0)
    runs = np.split(indices.ravel(), 1 + np.flatnonzero(np.diff(indices.ravel()) != 1))
    if indices.ndim != 1 or indices.min() < 0 or len(indices) < _LONG_RUN * len(runs):
        return graph.add("Gather", source, node.inputs[1], layer=node.layer, axis=axis)
    slices = [graph.slice(source, axis, run[0], run[-1] + 1) for run in runs]
    return graph.add("Concat", *slices, axis=axis) if len(slices) > 1 else slices[0]
