"""A causal network's graph, which serves one stream, made to serve a stream in each row.

Such a network keeps its one clip on the leading axis, as it does in training, so little has to change. Its state is
either earlier frames that are joined to new ones, or an LSTM's.

A stream's first calls also hold frames from before its first sample, which ``track`` never computes. They are kept out
of the state, so that both give the same numbers.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from onnx import TensorProto

from edgepitch.description import FEATURES
from edgepitch.exporting.core.ir import Graph, Node
from edgepitch.exporting.standalone.builder import Builder

#: Operators that only change how values are stored.
_CONVERSIONS = ("Cast", "QuantizeLinear", "DequantizeLinear")
#: A gate with this much added to its input is shut.
_SHUT = -1e4


class _Original(NamedTuple):
    name: str
    is_half: bool


def add_causal_network(build: Builder, network: Graph, features: str, started: str) -> str:
    """Scores for features ``[streams, frames, *shape]``. ``started`` is 1 or 0, as ``[streams, frames, 1]``."""
    description, producers = network.description, network.producers()
    shapes = dict(zip(description.input_names[1:], description.state))

    def source(name: str) -> _Original:
        """The tensor that this one is a conversion of, and whether this one is FP16."""
        node = producers.get(name)
        if node is None or node.op not in _CONVERSIONS:
            return _Original(name, False)
        return _Original(source(node.inputs[0]).name, node.attributes.get("to") == TensorProto.FLOAT16)

    recurrent = {source(name).name for node in network.nodes if node.op == "LSTM" for name in node.inputs[5:7]}
    parts = {name: build.state(math.prod(shape)) for name, shape in shapes.items()}
    for name, shape in shapes.items():
        layout = (1, -1, shape[-1]) if name in recurrent else (-1, *shape[1:])
        build.graph.add("Reshape", parts[name], build.graph.constant(layout, np.int64), output=name)

    for node in network.nodes:
        inputs = list(node.inputs)
        state = next((found for found in map(source, inputs) if found.name in shapes), None)
        if node.op == "Unsqueeze" and source(inputs[0]).name == FEATURES:
            node, inputs = Node("Identity", (), node.outputs, {}), inputs[:1]
        elif node.op == "Concat" and state:
            sizes = [0, *[1] * (len(shapes[state.name]) - 1)]
            sizes[node.attributes["axis"]] = -1
            inputs[-1] = build.emit("Mul", inputs[-1], _typed(build, build.reshape(started, *sizes), state.is_half))
        elif node.op == "LSTM" and state:
            inputs[:2] = _with_input_gate_shut(build, node, started, state.is_half)
        elif node.op == "Reshape" and (target := network.constants.get(inputs[1])) is not None and target[0] == 1:
            if (origin := producers.get(source(inputs[0]).name)) and origin.op == "LSTM":
                inputs[0] = build.emit("Transpose", inputs[0], perm=[2, 0, 1, 3])
            inputs[1] = build.graph.constant([0, *target[1:]], np.int64)
        build.graph.keep(node, inputs=[features if name == FEATURES else name for name in inputs])

    scores, *next_states = network.outputs
    for (name, shape), next_state in zip(shapes.items(), next_states):
        build.update(parts[name], build.reshape(next_state, -1, math.prod(shape)))
    return scores


def _typed(build: Builder, name: str, is_half: bool) -> str:
    return build.emit("Cast", name, to=TensorProto.FLOAT16) if is_half else name


def _with_input_gate_shut(build: Builder, lstm: Node, started: str, is_half: bool) -> list[str]:
    """The LSTM's input and weights with one more feature, which keeps its empty cells empty until the stream starts."""
    emit, size = build.emit, lstm.attributes["hidden_size"]
    waiting = _typed(build, emit("Transpose", emit("Sub", 1.0, started), perm=[1, 0, 2]), is_half)
    column = np.pad(np.full((1, size, 1), _SHUT), ((0, 0), (0, 3 * size), (0, 0)))
    weights = emit("Concat", lstm.inputs[1], column.astype(np.float16 if is_half else np.float32), axis=2)
    return [emit("Concat", lstm.inputs[0], waiting, axis=2), weights]
