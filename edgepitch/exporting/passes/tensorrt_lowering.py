"""The last steps to a file that every TensorRT from 8.5 reads."""

from __future__ import annotations

import numpy as np
import onnx

from edgepitch.exporting.core.ir import Graph

_SIZEABLE = 1024
#: Operators that take their constants from another node. TensorRT 8.5 wants a convolution's stored as they are used.
_TAKE_COMPUTED_CONSTANTS = frozenset({"MatMul", "LSTM", "GRU", "Add", "Mul"})


def portable_model(graph: Graph) -> onnx.ModelProto:
    model = compact_constants(lower_layer_norm(graph)).to_model()
    model.graph.value_info.extend(_summed_maps(graph))
    return model


def _summed_maps(graph: Graph) -> list[onnx.ValueInfoProto]:
    """ONNX Runtime fuses a sum into its convolutions only where it is told that their lengths agree."""
    producers = graph.producers()
    shapes: dict[str, tuple[int | str, ...]] = {}
    for node in graph.nodes:
        terms = [producers.get(name) for name in node.inputs]
        if node.op == "Add" and all(term and term.op == "Conv" and term.output in graph.shapes for term in terms):
            first, second = (graph.shapes[name] for name in node.inputs)
            if first == second:
                shared = tuple(size or f"rows_{len(shapes)}" for size in first)
                shapes.update(dict.fromkeys(node.inputs, shared))
    return [onnx.helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, shape) for name, shape in shapes.items()]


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


def lower_layer_norm(graph: Graph) -> Graph:
    """Spell the operator out, in the pattern that ONNX Runtime and later TensorRTs fuse again."""
    plain = graph.blank()
    for node in graph.nodes:
        if node.op != "LayerNormalization":
            plain.keep(node)
            continue
        source, gain, *biases = node.inputs
        rank, layer = len(graph.shapes[node.output]), node.layer
        axes = list(range(node.attributes["axis"] % rank - rank, 0))
        centred = plain.add("Sub", source, plain.add("ReduceMean", source, axes=axes, layer=layer), layer=layer)
        squares = plain.add("Pow", centred, plain.constant(2, np.float32), layer=layer)
        variance = plain.add("ReduceMean", squares, axes=axes, layer=layer)
        floored = plain.add("Add", variance, plain.constant(node.attributes["epsilon"], np.float32), layer=layer)
        result = plain.add("Div", centred, plain.add("Sqrt", floored, layer=layer), layer=layer)
        result = plain.add("Mul", result, gain, layer=layer)
        for bias in biases:
            result = plain.add("Add", result, bias, layer=layer)
        plain.add("Identity", result, output=node.output)
    return plain.tidy()
