"""Preparing an exported graph for TensorRT, and finding what it holds."""

from __future__ import annotations

from typing import Mapping, Sequence

import numpy as np

from edgepitch.model_files.onnx_wire import (
    Attribute,
    Dimension,
    Graph,
    Model,
    Node,
    Shape,
    Tensor,
    ValueInfo,
    integer_field,
    reading_a_graph,
    replaced,
    values,
)

_IS_FP16, _IS_FP32 = (integer_field(Tensor.TYPE, kind) for kind in (Tensor.FP16, Tensor.FP32))
_TO_INPUT_DIMENSIONS = (Model.GRAPH, Graph.INPUTS, *ValueInfo.TO_SHAPE, Shape.DIMENSIONS)


@reading_a_graph()
def with_casts_folded(model: bytes) -> bytes:
    """The same model, with FP32 constants where it stores them as FP16 behind a cast, to keep its file small.

    TensorRT 8's parser does not fold such a cast. It would see weights that are computed, and FP16 layers in a build
    that may not allow that type.
    """
    (graph,) = values(model, Model.GRAPH)
    constants = {values(tensor, Tensor.NAME)[0]: tensor for tensor in values(graph, Graph.CONSTANTS)}
    nodes = []
    for node in values(graph, Graph.NODES):
        stored = constants.get(values(node, Node.INPUTS)[0], b"") if _is_cast(node, Tensor.FP32) else b""
        shape_and_type, data = replaced(stored, {Tensor.NAME: [], Tensor.DATA: []}), values(stored, Tensor.DATA)
        if data and shape_and_type.endswith(_IS_FP16):
            (name,) = values(node, Node.OUTPUTS)
            contents = {Tensor.NAME: [name], Tensor.DATA: [np.frombuffer(data[0], "<f2").astype("<f4").tobytes()]}
            constants[name] = replaced(shape_and_type[: -len(_IS_FP16)] + _IS_FP32, contents)
        else:
            nodes.append(node)
    read = {name for node in nodes for name in values(node, Node.INPUTS)}
    kept = [tensor for name, tensor in constants.items() if name in read]
    return replaced(model, {Model.GRAPH: [replaced(graph, {Graph.NODES: nodes, Graph.CONSTANTS: kept})]})


@reading_a_graph()
def with_sizes_fixed(model: bytes, sizes: Mapping[str, int]) -> bytes:
    """The same model, with these values for the named dimensions of its inputs.

    A profile whose least and greatest shapes are equal is not enough: TensorRT still makes a loop of each recurrent
    layer, and reads the loop's condition back to the host, which no CUDA graph can hold.
    """
    dimensions = {name.encode(): integer_field(Dimension.VALUE, size) for name, size in sizes.items()}

    def rewritten(message: bytes, path: Sequence[int]) -> bytes:
        if not path:
            return dimensions.get(b"".join(values(message, Dimension.NAME)), message)
        return replaced(message, {path[0]: [rewritten(part, path[1:]) for part in values(message, path[0])]})

    return rewritten(model, _TO_INPUT_DIMENSIONS) if sizes else model


@reading_a_graph()
def casts_to_fp16(model: bytes) -> bool:
    """Whether any part of a model computes in FP16. Its inputs are FP32, so that takes a cast."""
    return any(_is_cast(node, Tensor.FP16) for node in _nodes(model))


@reading_a_graph()
def has_relu_rnn(model: bytes) -> bool:
    """Whether a model has a plain recurrent layer with that activation."""
    return any(values(node, Node.OPERATOR) == [b"RNN"] and b"Relu" in node for node in _nodes(model))


def _nodes(model: bytes) -> list[bytes]:
    return [node for graph in values(model, Model.GRAPH) for node in values(graph, Graph.NODES)]


def _is_cast(node: bytes, to: int) -> bool:
    return values(node, Node.OPERATOR) == [b"Cast"] and any(
        values(attribute, Attribute.NAME) == [b"to"]
        and replaced(attribute, {Attribute.NAME: []}).startswith(integer_field(Attribute.INTEGER, to))
        for attribute in values(node, Node.ATTRIBUTES)
    )
