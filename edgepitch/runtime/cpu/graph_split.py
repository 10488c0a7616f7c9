"""Cutting a stateful graph where its state first matters, so that two cores can each run a half.

The calls of a stateful graph must run in order, and its layers are too small to share among threads. But the first half
of the next call need not wait for the second half of this one.
"""

from __future__ import annotations

from typing import Sequence

from edgepitch.description import FEATURES, ModelDescription
from edgepitch.runtime.protobuf import reading_a_graph, replaced, values

# Field numbers in onnx.proto: of a model, of a graph, of a node, and of a value and its type.
_GRAPH = 7
_NODES, _INPUTS, _OUTPUTS = 1, 11, 12
_NODE_INPUTS, _NODE_OUTPUTS = 1, 2
_NAME, _TYPE, _TENSOR_TYPE = 1, 2, 1
_ELEMENT_TYPE_KEY = 1 << 3
_ELEMENT_TYPES = {"float": 1, "uint8": 2, "int8": 3, "int32": 6, "int64": 7, "bool": 9, "float16": 10}


class GraphSplit:
    """The two halves of a serialised ONNX model."""

    @reading_a_graph()
    def __init__(self, model: bytes, description: ModelDescription) -> None:
        self._model = model
        (self._graph,) = values(model, _GRAPH)
        self._first: list[bytes] = []
        self._second: list[bytes] = []
        early, late = {FEATURES.encode()}, {name.encode() for name in description.input_names[1:]}
        read_late = [name.encode() for name in description.output_names]
        for node in values(self._graph, _NODES):
            inputs, outputs = values(node, _NODE_INPUTS), filter(None, values(node, _NODE_OUTPUTS))
            if not late.isdisjoint(inputs):
                late.update(outputs)
                read_late += inputs
                self._second.append(node)
            elif not early.isdisjoint(inputs):
                early.update(outputs)
                self._first.append(node)
            else:  # a constant, which either half may need
                self._first.append(node)
                self._second.append(node)
        #: The tensors that pass from the first half to the second.
        self.cut = [name.decode() for name in dict.fromkeys(read_late) if name in early]

    @reading_a_graph()
    def first(self) -> bytes:
        """A model from the features to the cut."""
        outputs = [replaced(b"", {_NAME: [name.encode()]}) for name in self.cut]
        return self._with({_NODES: self._first, _INPUTS: self._declared(features=True), _OUTPUTS: outputs})

    @reading_a_graph()
    def second(self, types: Sequence[str]) -> bytes:
        """A model from the cut and the state to the outputs. ``types`` are the cut's, written as "tensor(float)"."""
        inputs = []
        for name, kind in zip(self.cut, types):
            tensor = bytes([_ELEMENT_TYPE_KEY, _ELEMENT_TYPES[kind[len("tensor(") : -1]]])
            inputs.append(replaced(b"", {_NAME: [name.encode()], _TYPE: [replaced(b"", {_TENSOR_TYPE: [tensor]})]}))
        return self._with({_NODES: self._second, _INPUTS: [*inputs, *self._declared(features=False)]})

    def _declared(self, features: bool) -> list[bytes]:
        inputs = values(self._graph, _INPUTS)
        return [value for value in inputs if (values(value, _NAME) == [FEATURES.encode()]) == features]

    def _with(self, contents: dict[int, list[bytes]]) -> bytes:
        return replaced(self._model, {_GRAPH: [replaced(self._graph, contents)]})
