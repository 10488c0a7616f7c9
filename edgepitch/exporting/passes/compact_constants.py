"""Smaller files, with the same values."""

from __future__ import annotations

import numpy as np
import onnx

from edgepitch.exporting.core.ir import Graph

_SIZEABLE = 1024
#: Operators that take their constants from another node. TensorRT 8.5 wants a convolution's stored as they are used.
_TAKE_COMPUTED_CONSTANTS = frozenset({"MatMul", "LSTM", "GRU", "Add", "Mul"})


def compact_constants(graph: Graph) -> Graph:
    """Store as float16 the large constants that lose nothing by it. They are widened again as the file is loaded."""
    compact, consumers = graph.blank(), graph.consumers()
    for name, value in graph.constants.items():
        suitable = all(node.op in _TAKE_COMPUTED_CONSTANTS for node in consumers[name])
        if suitable and value.dtype == np.float32 and value.size >= _SIZEABLE:
            with np.errstate(over="ignore"):
                half = value.astype(np.float16)
            if np.array_equal(half, value):
                del compact.constants[name]
                compact.add("Cast", compact.constant(half), output=name, to=onnx.TensorProto.FLOAT)
    compact.nodes += graph.nodes
    return compact
