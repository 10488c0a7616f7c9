"""Shapes by measurement: running a graph at a few lengths tells which sizes and values depend on the length."""

from __future__ import annotations

import functools
import re
from typing import Dict, Iterator, List, Mapping

import numpy as np

from edgepitch.errors import EdgepitchError
from edgepitch.exporting.core.execution import onnx_step, zero_state
from edgepitch.exporting.core.ir import Graph, Shape

#: Each tensor's value at each of the lengths tried.
Samples = Dict[str, List[np.ndarray]]

_SLOWEST_CHANGE = 64


class GraphRunError(EdgepitchError):
    """ONNX Runtime refused a graph. The message names the place of the node that it blames."""

    def __init__(self, graph: Graph, error: Exception) -> None:
        text = " ".join(str(error).split())
        blamed = re.search(r"""[/'"(]([A-Za-z]+)_(\d+)['")]""", text)
        node = graph.nodes[int(blamed[2])] if blamed and int(blamed[2]) < len(graph.nodes) else None
        super().__init__(f"{node.op} fails at {node.place}" if node else text[-300:])


class MeasuredShapes(Mapping[str, Shape]):
    """The shape of each float32 tensor of a graph. The graph runs only when one is first asked for."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph

    @functools.cached_property
    def _shapes(self) -> dict[str, Shape]:
        samples = sample_values(self._graph)
        floats = (name for name, values in samples.items() if getattr(values[0], "dtype", None) == np.float32)
        return {name: common_shape(samples[name]) for name in floats}

    def __getitem__(self, name: str) -> Shape:
        return self._shapes[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._shapes)

    def __len__(self) -> int:
        return len(self._shapes)


def sample_values(graph: Graph) -> Samples:
    """Every tensor of the graph, on silence of three lengths."""
    description, context = graph.description, graph.description.context
    computed = [name for node in graph.nodes for name in node.outputs if name]
    names = description.input_names + description.output_names + computed
    # Sizes inside a whole-clip network may change only every so many frames.
    longest = 3 + (_SLOWEST_CHANGE // context.multiple if context.past or context.future else 0)
    lengths = [context.padded(1) + extra * context.multiple * (not context.single) for extra in (0, 1, longest)]
    runs = []
    try:
        step = onnx_step(graph.to_model(probes=computed), optimise=False)
        for frames in lengths:
            inputs = [np.zeros((frames, *description.front_end.shape), np.float32), *zero_state(description)]
            runs.append(inputs + step(inputs))
    except Exception as error:  # ONNX Runtime's errors share no narrower base
        raise GraphRunError(graph, error) from error
    constants = {name: [value] * len(runs) for name, value in graph.constants.items()}
    return {**constants, **{name: list(values) for name, values in zip(names, zip(*runs))}}


def common_shape(values: list[np.ndarray]) -> Shape:
    """The sizes that these samples of one tensor share, and None for those in which they differ."""
    return tuple(sizes[0] if len(set(sizes)) == 1 else None for sizes in zip(*(value.shape for value in values)))
