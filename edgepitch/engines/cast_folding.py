"""Giving TensorRT the FP32 constants that an export stores as FP16 behind a cast, to keep its file small.

TensorRT 8's parser does not fold such a cast. It would see weights that are computed, and FP16 layers in a build that
may not allow that type.
"""

from __future__ import annotations

import numpy as np

from edgepitch.runtime.protobuf import reading_a_graph, replaced, values

# Field numbers in onnx.proto: of a model, of a graph, of a node, of an attribute and of a tensor.
_GRAPH = 7
_NODES, _CONSTANTS = 1, 5
_INPUTS, _OUTPUTS, _OPERATOR, _ATTRIBUTES = 1, 2, 4, 5
_ATTRIBUTE_NAME = 1
_NAME, _DATA = 8, 9
# Whole fields, as they are encoded: a tensor's data type, and the integer in a cast's attribute.
_IS_FP16, _IS_FP32, _TO_FP16, _TO_FP32 = b"\x10\x0a", b"\x10\x01", b"\x18\x0a", b"\x18\x01"


@reading_a_graph()
def with_casts_folded(model: bytes) -> bytes:
    """The same ONNX model, with those constants in FP32 and their casts gone."""
    (graph,) = values(model, _GRAPH)
    constants = {values(tensor, _NAME)[0]: tensor for tensor in values(graph, _CONSTANTS)}
    nodes = []
    for node in values(graph, _NODES):
        stored = constants.get(values(node, _INPUTS)[0], b"") if _is_cast(node, _TO_FP32) else b""
        shape_and_type, data = replaced(stored, {_NAME: [], _DATA: []}), values(stored, _DATA)
        if data and shape_and_type.endswith(_IS_FP16):
            (name,) = values(node, _OUTPUTS)
            contents = {_NAME: [name], _DATA: [np.frombuffer(data[0], "<f2").astype("<f4").tobytes()]}
            constants[name] = replaced(shape_and_type[: -len(_IS_FP16)] + _IS_FP32, contents)
        else:
            nodes.append(node)
    read = {name for node in nodes for name in values(node, _INPUTS)}
    kept = [tensor for name, tensor in constants.items() if name in read]
    return replaced(model, {_GRAPH: [replaced(graph, {_NODES: nodes, _CONSTANTS: kept})]})


@reading_a_graph()
def casts_to_fp16(model: bytes) -> bool:
    """Whether any part of an ONNX model computes in FP16. Its inputs are FP32, so that takes a cast."""
    return any(_is_cast(node, _TO_FP16) for graph in values(model, _GRAPH) for node in values(graph, _NODES))


def _is_cast(node: bytes, to: bytes) -> bool:
    return values(node, _OPERATOR) == [b"Cast"] and any(
        values(attribute, _ATTRIBUTE_NAME) == [b"to"] and replaced(attribute, {_ATTRIBUTE_NAME: []}).startswith(to)
        for attribute in values(node, _ATTRIBUTES)
    )
