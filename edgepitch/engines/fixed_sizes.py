"""Fixing a graph's free sizes, without the onnx package.

A profile whose least and greatest shapes are equal is not enough: TensorRT still makes a loop of each recurrent layer,
and reads the loop's condition back to the host, which no CUDA graph can hold.
"""

from __future__ import annotations

from typing import Mapping, Sequence

from edgepitch.runtime.protobuf import integer_field, reading_a_graph, replaced, values

# Field numbers in onnx.proto: from a model, through its graph, inputs, type, tensor type and shape, to each dimension.
_TO_INPUT_DIMENSIONS = (7, 11, 2, 1, 2, 1)
_VALUE, _NAME = 1, 2


@reading_a_graph()
def with_sizes_fixed(model: bytes, sizes: Mapping[str, int]) -> bytes:
    """The same ONNX model, with these values for the named dimensions of its inputs."""
    dimensions = {name.encode(): integer_field(_VALUE, size) for name, size in sizes.items()}

    def rewritten(message: bytes, path: Sequence[int]) -> bytes:
        if not path:
            return dimensions.get(b"".join(values(message, _NAME)), message)
        return replaced(message, {path[0]: [rewritten(part, path[1:]) for part in values(message, path[0])]})

    return rewritten(model, _TO_INPUT_DIMENSIONS) if sizes else model
