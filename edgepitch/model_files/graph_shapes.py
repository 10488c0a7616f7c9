"""Holding a model's description to the shapes that its graph declares, without the onnx package."""

from __future__ import annotations

import io
from typing import BinaryIO

from edgepitch.description import FEATURES, SCORES, ModelDescription
from edgepitch.errors import EdgepitchError
from edgepitch.model_files.onnx_wire import Graph, Model, Shape, ValueInfo, fields, reading_a_graph, values

_FIXED_SIZE = b"\x08"  # the key of a dimension that is a number, not a name


def check_shapes(model: BinaryIO, description: ModelDescription) -> None:
    """Refuse a graph of features to scores whose tensors are not of the sizes described."""
    with reading_a_graph():
        declared = _declared_shapes(model)
    if FEATURES not in declared:
        return
    described = {
        FEATURES: ("front_end.shape gives", (None, *description.front_end.shape)),
        SCORES: ("bins, decoding and framing.estimates give", (None, description.score_width)),
        **{name: ("state gives", shape) for name, shape in zip(description.input_names[1:], description.state)},
    }
    for name, (source, shape) in described.items():
        found = declared.get(name, shape)
        if len(found) != len(shape) or any(None not in sizes and sizes[0] != sizes[1] for sizes in zip(found, shape)):
            raise EdgepitchError(
                f"The graph does not match its description: {source} {name} the shape {shape}, and the graph {found}. "
                "Export the model again."
            )


def _declared_shapes(model: BinaryIO) -> dict[str, tuple[int | None, ...]]:
    shapes = {}
    for number, length in fields(model):
        graph = io.BytesIO(model.read(length) if number == Model.GRAPH else b"")
        for tensor in [graph.read(size) for field, size in fields(graph) if field in (Graph.INPUTS, Graph.OUTPUTS)]:
            found = [tensor]
            for field in ValueInfo.TO_SHAPE:
                found = [inner for outer in found for inner in values(outer, field)]
            if found:
                name = values(tensor, ValueInfo.NAME)[0]
                shapes[name.decode()] = tuple(map(_size, values(found[0], Shape.DIMENSIONS)))
    return shapes


def _size(dimension: bytes) -> int | None:
    if not dimension.startswith(_FIXED_SIZE):
        return None
    return sum((byte & 0x7F) << 7 * place for place, byte in enumerate(dimension[1:11]))
