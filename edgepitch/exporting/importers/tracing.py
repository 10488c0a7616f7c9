"""From PyTorch to ONNX, by tracing, with each node's module kept."""

from __future__ import annotations

import contextlib
import io
import re
import warnings
from typing import Any, Callable, Iterator

import numpy as np
import onnx
import torch
from torch import Tensor, nn

from edgepitch.errors import EdgepitchError
from edgepitch.exporting.core.ir import PORTABLE_OPSET, Graph
from edgepitch.exporting.core.pass_runner import refreshed
from edgepitch.exporting.importers.onnx_graph import add_model, without_branches
from edgepitch.networks.base import Network

_TRACED_OPSET = 17  # the first with LayerNormalization, which the CPU's form keeps whole
_TRACED_FRAMES = 5


def trace(network: Network) -> Graph:
    """The graph of ``network.step``, as PyTorch writes it. The network is left in evaluation mode."""
    description = network.description
    shapes = [(description.context.padded(_TRACED_FRAMES), *description.front_end.shape), *description.state]
    example = [np.zeros(shape, np.float32) for shape in shapes]
    try:
        model = traced_model(network, network.step, example, description.input_names)
    except RuntimeError as error:
        raise EdgepitchError(
            f"PyTorch cannot express {description.network} in ONNX: {str(error).splitlines()[0]} "
            "Rewrite that operation, or move it into the network's front end."
        ) from error
    modules, graph = [name for name, _ in network.named_modules()], Graph(description, [])
    graph.outputs = add_model(graph, model, lambda node: (["", *callers_of(node, modules)][-1], ""), {})
    computing = (node for node in model.graph.node if node.op_type != "Constant")
    graph.pinned = frozenset(
        node.layer
        for node, proto in zip(graph.nodes, computing)
        if any(
            f"{caller}.".startswith(f"{name}.")
            for caller in callers_of(proto, modules)
            for name in network.fp32_modules
        )
    )
    graph.opset = PORTABLE_OPSET  # our networks use nothing newer, but for LayerNormalization
    return refreshed(graph)


def traced_model(
    owner: nn.Module,
    step: Callable[..., Any],
    example: list[np.ndarray],
    input_names: list[str],
    free_axis: int | None = 0,
) -> onnx.ModelProto:
    """Trace a function of ``owner``'s weights. Its first input may have any size along ``free_axis``."""
    written = io.BytesIO()
    with warnings.catch_warnings(), torch.no_grad(), _without_the_exporters_log():
        # The tracer warns of what it might freeze; running at other lengths shows what it did.
        warnings.simplefilter("ignore")
        torch.onnx.export(
            _Step(owner, step).eval(),
            tuple(map(torch.tensor, example)),
            written,  # type: ignore[arg-type]
            input_names=input_names,
            dynamic_axes={} if free_axis is None else {input_names[0]: {free_axis: "frames"}},
            opset_version=_TRACED_OPSET,
            dynamo=False,  # its successor needs further packages, and stops at any branch on a tensor's value
        )
    model = onnx.load_from_string(written.getvalue())
    return without_branches(model, [example[input_names.index(value.name)] for value in model.graph.input])


def callers_of(node: onnx.NodeProto, modules: list[str]) -> list[str]:
    """The modules that a traced node ran in, the outermost first. ``modules`` are the names in ``named_modules``."""
    return [modules[int(number)] for number in re.findall(r"/module(\d+)", node.name)]


@contextlib.contextmanager
def _without_the_exporters_log() -> Iterator[None]:
    """When it fails it prints the whole graph on standard output, whatever ``verbose`` says."""
    log, torch._C._jit_onnx_log = torch._C._jit_onnx_log, lambda *_: None
    try:
        yield
    finally:
        torch._C._jit_onnx_log = log


class _Step(nn.Module):
    """Adopts each module under its number, which the exporter then writes into the names of its nodes."""

    def __init__(self, owner: nn.Module, step: Callable[..., Any]) -> None:
        super().__init__()
        # A module is known by the first path that reaches it, so children go before their parents.
        for number, module in reversed(list(enumerate(owner.modules()))):
            self.add_module(f"module{number}", module)
        self.step = step

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        return self.step(*inputs)
