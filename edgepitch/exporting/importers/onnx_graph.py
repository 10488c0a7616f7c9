"""From an ONNX model, whoever wrote it, to the nodes and constants of our own graph."""

from __future__ import annotations

from typing import Any, Callable, Iterator, Mapping

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from edgepitch.exporting.core.execution import onnx_step
from edgepitch.exporting.core.ir import Graph, Node

#: From a node to the module and the line of source that it came from. Either may be empty.
Locator = Callable[[onnx.NodeProto], "tuple[str, str]"]

_OTHER_FLOATS = (TensorProto.DOUBLE, TensorProto.FLOAT16)
_CONSTANT_TYPES = {"value_float": np.float32, "value_floats": np.float32, "value_int": np.int64, "value_ints": np.int64}


def add_model(graph: Graph, model: onnx.ModelProto, locate: Locator, names: Mapping[str, str]) -> list[str]:
    """Append the model to the graph, with every float as float32, and return the names of its outputs.

    ``names`` renames tensors.
    """

    def renamed(tensors: Any) -> list[str]:
        return [name and names.get(name, name) for name in tensors]

    graph.opset = next(opset.version for opset in model.opset_import if opset.domain in ("", "ai.onnx"))
    for tensor in model.graph.initializer:
        graph.constants[names.get(tensor.name, tensor.name)] = _array(tensor)
    for index, proto in enumerate(model.graph.node):
        attributes = {attribute.name: helper.get_attribute_value(attribute) for attribute in proto.attribute}
        if proto.op_type == "Constant":
            ((kind, value),) = attributes.items()
            (name,) = renamed(proto.output)
            graph.constants[name] = _array(value) if kind == "value" else np.array(value, _CONSTANT_TYPES[kind])
            continue
        if proto.op_type == "Cast" and attributes["to"] in _OTHER_FLOATS:
            attributes["to"] = TensorProto.FLOAT
        elif proto.op_type == "ConstantOfShape" and "value" in attributes:
            attributes["value"] = numpy_helper.from_array(_array(attributes["value"]))
        module, line = locate(proto)
        layer = module or f"{proto.op_type.lower()}{index}"
        domain = "" if proto.domain == "ai.onnx" else proto.domain
        graph.nodes.append(
            Node(proto.op_type, renamed(proto.input), renamed(proto.output), attributes, layer, domain, line)
        )
    return renamed(value.name for value in model.graph.output)


def without_branches(model: onnx.ModelProto, example: list[np.ndarray]) -> onnx.ModelProto:
    """The model with each If replaced by the branch that it takes on these inputs. PyTorch traces a squeeze as one."""
    while conditions := list(dict.fromkeys(node.input[0] for node in model.graph.node if node.op_type == "If")):
        probed, model = model, onnx.ModelProto()
        model.CopyFrom(probed)
        probed.graph.output.extend(onnx.ValueInfoProto(name=name) for name in conditions)
        values = dict(zip(conditions, onnx_step(probed, optimise=False)(example)[-len(conditions) :]))
        del probed.graph.output[-len(conditions) :]
        model.graph.ClearField("node")
        model.graph.node.extend(_nodes_taken(probed.graph, values))
    return model


def tensor_names(model: onnx.ModelProto) -> list[str]:
    """Every tensor that the model stores or computes."""
    computed = (name for node in model.graph.node for name in node.output if name)
    return [*(tensor.name for tensor in model.graph.initializer), *computed]


def _nodes_taken(graph: onnx.GraphProto, conditions: dict[str, np.ndarray]) -> Iterator[onnx.NodeProto]:
    for node in graph.node:
        if node.op_type != "If":
            yield node
            continue
        branch = helper.get_node_attr_value(node, "then_branch" if conditions[node.input[0]] else "else_branch")
        for tensor in branch.initializer:
            yield helper.make_node("Constant", [], [tensor.name], value=tensor)
        yield from branch.node
        for inner, outer in zip(branch.output, node.output):
            yield helper.make_node("Identity", [inner.name], [outer])


def _array(tensor: onnx.TensorProto) -> np.ndarray:
    array = numpy_helper.to_array(tensor)
    with np.errstate(over="ignore"):
        return array.astype(np.float32) if tensor.data_type in _OTHER_FLOATS else array
