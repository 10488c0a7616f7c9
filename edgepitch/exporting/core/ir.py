"""An ONNX graph as plain lists and arrays, for the passes that rewrite it.

A pass reads one graph and writes another. It keeps the names of the tensors that it leaves alone, so shapes and
calibrated ranges stay valid.

onnx-ir does the same job, but its passes change a graph in place and it needs Python 3.9. Here the search for a
precision makes many graphs from one, and JetPack 5 has Python 3.8.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any, Callable, Iterator, Mapping, Optional, Sequence, Tuple

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from edgepitch._version import __version__
from edgepitch.description import METADATA_KEY, ModelDescription

IR_VERSION = 8
#: From opset 18, TensorRT 8.5 silently reduces over the wrong axes; 17 adds only operators that it lacks.
PORTABLE_OPSET = 16
ORT_DOMAIN = "com.microsoft"

#: None stands for a size that depends on the number of frames.
Shape = Tuple[Optional[int], ...]

TO_THE_END = int(np.iinfo(np.int32).max)  # of a slice; TensorRT 8 narrows indices to 32 bits
CHANNELS_LAST, CHANNELS_FIRST = [0, 2, 3, 1], [0, 3, 1, 2]
RESHAPES = frozenset({"Reshape", "Squeeze", "Unsqueeze", "Flatten"})
#: Operators that only select or rearrange the values of their first input.
MOVES = RESHAPES | {"Transpose", "Slice", "Gather", "MaxPool"}


@dataclass(frozen=True, eq=False)
class Node:
    """One operator, with its attributes as plain values."""

    op: str
    inputs: Sequence[str]
    outputs: Sequence[str]
    attributes: dict[str, Any]
    #: The module of the network that this node came from.
    layer: str = ""
    domain: str = ""
    #: Where a user wrote it, for messages. It goes into no file.
    line: str = ""

    @property
    def output(self) -> str:
        return self.outputs[0]

    @property
    def place(self) -> str:
        """Where to look for it, as nearly as is known."""
        return self.line or f"the layer {self.layer!r}"


@dataclass
class Graph:
    """Nodes in running order, from the description's inputs to ``outputs``. Adding one returns its result's name."""

    description: ModelDescription
    outputs: list[str]
    nodes: list[Node] = field(default_factory=list)
    constants: dict[str, np.ndarray] = field(default_factory=dict)
    #: The shape of every float32 tensor. The pass runner keeps it current.
    shapes: Mapping[str, Shape] = field(default_factory=dict)
    #: Layers that the network wants in FP32 at every precision.
    pinned: frozenset[str] = frozenset()
    #: Layers that a pass has approximated by two thin products.
    low_rank_layers: tuple[str, ...] = ()
    #: Shapes to write into the file, with a name for each size that varies.
    annotations: Mapping[str, tuple[int | str, ...]] = field(default_factory=dict)
    #: A graph keeps the opset that it was imported with until ``lower_opset``.
    opset: int = PORTABLE_OPSET
    serial: Iterator[int] = field(default_factory=itertools.count)

    def blank(self) -> Graph:
        """The same graph without its nodes, for a pass to fill."""
        return dataclasses.replace(self, nodes=[], constants=dict(self.constants))

    def name(self) -> str:
        return f"t{next(self.serial)}"

    def constant(self, value: Any, dtype: Any = None) -> str:
        name = self.name()
        self.constants[name] = np.asarray(value, dtype)
        return name

    def add(self, op: str, *inputs: str, output: str = "", layer: str = "", domain: str = "", **attributes: Any) -> str:
        self.nodes.append(Node(op, inputs, [output or self.name()], attributes, layer, domain))
        return self.nodes[-1].output

    def emitter(self, origin: Node | None = None) -> Callable[..., str]:
        """As ``add``, for nodes that stand in for ``origin``. An input may also be an array or a float."""

        def emit(op: str, *inputs: str | float | np.ndarray, **attributes: Any) -> str:
            stored = (np.array(each, np.float32) if isinstance(each, float) else each for each in inputs)
            names = [each if isinstance(each, str) else self.constant(each) for each in stored]
            layer, line = (origin.layer, origin.line) if origin else ("", "")
            self.nodes.append(Node(op, names, [self.name()], attributes, layer, line=line))
            return self.nodes[-1].output

        return emit

    def slice(self, name: str, axis: int, start: int | str, end: int | str) -> str:
        """A bound is a number, or the name of a tensor that holds one."""
        bounds = (bound if isinstance(bound, str) else self.constant([bound], np.int64) for bound in (start, end, axis))
        return self.add("Slice", name, *bounds)

    def split(self, parts: int, *inputs: str, axis: int) -> list[str]:
        outputs = [self.name() for _ in range(parts)]
        self.nodes.append(Node("Split", inputs, outputs, {"axis": axis}))
        return outputs

    def frame_count(self, name: str) -> str:
        return self.add("Gather", self.add("Shape", name), self.constant(0, np.int64))

    def reshape(self, name: str, shape: Shape, *, output: str = "") -> str:
        return self.add("Reshape", name, self.shape_constant(shape), output=output)

    def shape_constant(self, shape: Shape) -> str:
        return self.constant([-1 if size is None else size for size in shape], np.int64)

    def keep(self, node: Node, **changes: Any) -> None:
        self.nodes.append(dataclasses.replace(node, **changes))

    def producers(self) -> dict[str, Node]:
        return {name: node for node in self.nodes for name in node.outputs}

    def consumers(self) -> dict[str, list[Node]]:
        consumers = defaultdict(list)
        for node in self.nodes:
            for name in node.inputs:
                consumers[name].append(node)
        return consumers

    def pads_with_zeros(self, pad: Node) -> bool:
        filled = any(np.any(self.constants.get(fill, True)) for fill in pad.inputs[2:] if fill)
        return pad.attributes.get("mode", b"constant") == b"constant" and not filled

    def tidy(self) -> Graph:
        """The graph without identities, and without whatever no output needs."""
        sources: dict[str, str] = {}
        for node in self.nodes:
            if node.op == "Identity":
                sources[node.output] = sources.get(node.inputs[0], node.inputs[0])
        outputs = _renamed(self.outputs, sources)
        needed, nodes = set(outputs), []
        for node in reversed(self.nodes):
            if needed.intersection(filter(None, node.outputs)):
                nodes.append(dataclasses.replace(node, inputs=_renamed(node.inputs, sources)))
                needed.update(nodes[-1].inputs)
        constants = {name: value for name, value in self.constants.items() if name in needed}
        return dataclasses.replace(self, outputs=outputs, nodes=nodes[::-1], constants=constants)

    def to_model(self, probes: Sequence[str] = ()) -> onnx.ModelProto:
        """The self-describing model. ``probes`` are further outputs, after the usual ones."""
        description = self.description
        inputs = zip(description.input_names, [("frames", *description.front_end.shape), *description.state])
        outputs = zip(description.output_names, [("frames", description.score_width), *description.state])
        return self.declared_as(dict(inputs), dict(outputs), probes)

    def declared_as(
        self, inputs: Mapping[str, Sequence[Any]], outputs: Mapping[str, Sequence[Any]], probes: Sequence[str] = ()
    ) -> onnx.ModelProto:
        """The model whose inputs and outputs have these names and shapes."""
        description = self.description
        public = dict(zip(self.outputs, outputs))
        computed = self.producers()
        renames = {name: alias for name, alias in public.items() if name in computed and not probes}
        copies = [
            Node("Identity", [name], [alias], {})
            for name, alias in zip(self.outputs, outputs)
            if renames.get(name) != alias
        ]
        nodes = [_to_proto(node, index, renames) for index, node in enumerate(self.nodes + copies)]
        results = [*_declared(outputs), *(onnx.ValueInfoProto(name=name) for name in probes)]
        constants = [numpy_helper.from_array(value, name) for name, value in self.constants.items()]
        has_layer_norm = any(node.op == "LayerNormalization" for node in self.nodes)
        opsets = [helper.make_opsetid("", max(self.opset, PORTABLE_OPSET + 1) if has_layer_norm else self.opset)]
        opsets += [helper.make_opsetid(domain, 1) for domain in sorted({node.domain for node in self.nodes} - {""})]
        model = helper.make_model(
            helper.make_graph(nodes, description.network, _declared(inputs), results, constants),
            opset_imports=opsets,
            ir_version=IR_VERSION,
            producer_name="edgepitch",
            producer_version=__version__,
        )
        for name, shape in self.annotations.items():
            model.graph.value_info.append(helper.make_tensor_value_info(name, TensorProto.FLOAT, shape))
        model.metadata_props.add(key=METADATA_KEY, value=description.to_json())
        return model


def integers(*values: int) -> np.ndarray:
    """A constant for a shape, an axis or an index."""
    return np.array(values, np.int64)


def has_unit_steps(node: Node) -> bool:
    """Whether a convolution has no groups, strides or dilation."""
    settings = node.attributes
    return {settings.get("group", 1), *settings.get("strides", ()), *settings.get("dilations", ())} == {1}


def _renamed(names: Sequence[str], renames: dict[str, str]) -> list[str]:
    return [renames.get(name, name) for name in names]


def _to_proto(node: Node, index: int, renames: dict[str, str]) -> onnx.NodeProto:
    name = f"{node.layer}/{node.op}_{index}".lstrip("/")
    inputs, outputs = _renamed(node.inputs, renames), _renamed(node.outputs, renames)
    return helper.make_node(node.op, inputs, outputs, name, domain=node.domain or None, **node.attributes)


def _declared(shapes: Mapping[str, Sequence[Any]]) -> list[onnx.ValueInfoProto]:
    return [helper.make_tensor_value_info(name, TensorProto.FLOAT, shape) for name, shape in shapes.items()]
