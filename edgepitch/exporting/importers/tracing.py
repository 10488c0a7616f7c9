"""From a PyTorch network to a graph, by tracing."""

from __future__ import annotations

import io
import re
import warnings
from typing import Iterator

import numpy as np
import onnx
import torch
from onnx import helper, numpy_helper
from torch import Tensor, nn

from edgepitch.description import FEATURES
from edgepitch.errors import EdgepitchError
from edgepitch.exporting.core.execution import onnx_step
from edgepitch.exporting.core.ir import Graph, Node
from edgepitch.exporting.core.pass_runner import refreshed
from edgepitch.networks.base import Network

_TRACED_OPSET = 17  # the first with LayerNormalization, which the CPU's form keeps whole
_TRACED_FRAMES = 5


class _Step(nn.Module):
    """Adopts each module under its number, which the exporter then writes into the names of its nodes."""

    def __init__(self, network: Network) -> None:
        super().__init__()
        # A module is known by the first path that reaches it, so children go before their parents.
        for number, module in reversed(list(enumerate(network.modules()))):
            self.add_module(f"module{number}", module)
        self.step = network.step

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        return self.step(*inputs)


def trace(network: Network) -> Graph:
    """The graph of ``network.step``, as PyTorch writes it. The network is left in evaluation mode."""
    description = network.description
    shapes = [(description.context.padded(_TRACED_FRAMES), *description.front_end.shape), *description.state]
    example = [np.zeros(shape, np.float32) for shape in shapes]
    model = _torch_export(network, example)
    traced = model.graph
    modules = [name for name, _ in network.named_modules()]
    graph = Graph(description, [value.name for value in traced.output])
    graph.constants = {tensor.name: numpy_helper.to_array(tensor) for tensor in traced.initializer}
    pinned = set()
    for index, proto in enumerate(_nodes_taken(model, example)):
        attributes = {attribute.name: helper.get_attribute_value(attribute) for attribute in proto.attribute}
        if proto.op_type == "Constant":
            graph.constants[proto.output[0]] = numpy_helper.to_array(attributes["value"])
            continue
        callers = ["", *(modules[int(number)] for number in re.findall(r"/module(\d+)", proto.name))]
        layer = callers[-1] or f"{proto.op_type.lower()}{index}"
        if any(f"{caller}.".startswith(f"{name}.") for caller in callers for name in network.fp32_modules):
            pinned.add(layer)
        graph.nodes.append(Node(proto.op_type, list(proto.input), list(proto.output), attributes, layer))
    graph.pinned = frozenset(pinned)
    return refreshed(graph)


def _nodes_taken(model: onnx.ModelProto, example: list[np.ndarray]) -> Iterator[onnx.NodeProto]:
    """The nodes, with each If replaced by the branch that it takes. A squeeze of unknown size is traced as one."""
    conditions = list(dict.fromkeys(node.input[0] for node in model.graph.node if node.op_type == "If"))
    model.graph.output.extend(onnx.ValueInfoProto(name=name) for name in conditions)
    values = onnx_step(model, optimise=False)(example)[-len(conditions) :] if conditions else []
    for node in model.graph.node:
        if node.op_type != "If":
            yield node
            continue
        taken = "then_branch" if values[conditions.index(node.input[0])] else "else_branch"
        branch = helper.get_node_attr_value(node, taken)
        yield from branch.node
        for inner, outer in zip(branch.output, node.output):
            yield helper.make_node("Identity", [inner.name], [outer])


def _torch_export(network: Network, example: list[np.ndarray]) -> onnx.ModelProto:
    description = network.description
    written = io.BytesIO()
    try:
        with warnings.catch_warnings(), torch.no_grad():
            # The tracer warns of what it might freeze; running at other lengths shows what it did.
            warnings.simplefilter("ignore")
            torch.onnx.export(
                _Step(network).eval(),
                tuple(map(torch.tensor, example)),
                written,  # type: ignore[arg-type]
                input_names=description.input_names,
                dynamic_axes={FEATURES: {0: "frames"}},
                opset_version=_TRACED_OPSET,
                dynamo=False,  # its successor writes opset 18 and later
            )
    except RuntimeError as error:
        raise EdgepitchError(
            f"PyTorch cannot express {description.network} in ONNX: {str(error).splitlines()[0]} "
            "Rewrite that operation, or move it into the network's front end."
        ) from error
    return onnx.load_from_string(written.getvalue())
