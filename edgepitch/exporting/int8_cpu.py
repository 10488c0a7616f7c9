"""The INT8 graph as ONNX Runtime's CPU kernels want it.

Activations are unsigned, so a ReLU is the rounding's own saturation. They stay in eight bits from one layer to the next
wherever an integer operator exists, and ONNX Runtime keeps such a run channels-last from end to end.
"""

from __future__ import annotations

from typing import Collection, NamedTuple

import numpy as np

from edgepitch.exporting.calibration import Calibration, weight_scales
from edgepitch.exporting.ir import MOVES, ORT_DOMAIN, Graph, Node
from edgepitch.exporting.layers import WEIGHTED, useful_range

_CHANNELS_LAST, _CHANNELS_FIRST = [0, 2, 3, 1], [0, 3, 1, 2]


class Grid(NamedTuple):
    """The byte ``zero + n`` stands for ``n * scale``."""

    scale: float
    zero: int


class Bytes(NamedTuple):
    name: str
    grid: Grid


def cpu_graph(graph: Graph, calibration: Calibration, float_layers: Collection[str]) -> Graph:
    return _Rewriter(graph, calibration, float_layers).run()


class _Rewriter:
    """Writes a float copy after each integer result. Tidying then drops those that nothing reads."""

    def __init__(self, graph: Graph, calibration: Calibration, float_layers: Collection[str]) -> None:
        self._source, self._graph = graph, graph.blank()
        self._calibration = calibration
        self._consumers = graph.consumers()
        self._layers = {node for node in graph.nodes if node.op in WEIGHTED and node.layer not in float_layers}
        self._wanted = self._wanted_as_bytes()
        self._computed: dict[str, Bytes] = {}
        self._rounded: dict[tuple[str, Grid], Bytes] = {}

    def run(self) -> Graph:
        for node in self._source.nodes:
            if result := self._on_bytes(node):
                self._computed[node.output] = result
                self._graph.add("DequantizeLinear", *self._operand(result), output=node.output)
            elif node in self._layers:
                self._matrix_product(node)
            elif node.op == "LayerNormalization":
                self._layer_normalisation(node)
            else:
                self._graph.keep(node)
        return self._graph.tidy()

    def _wanted_as_bytes(self) -> set[str]:
        """Tensors that an INT8 layer is about to round in any case."""
        wanted: set[str] = set()
        for node in reversed(self._source.nodes):
            if node in self._layers:
                wanted.add(node.inputs[0])
            elif node.output in wanted and node.op in MOVES | {"Relu", "Concat", "BatchNormalization"}:
                wanted.update(node.inputs)
        return wanted

    def _on_bytes(self, node: Node) -> Bytes | None:
        """The node's integer form, where it has one."""
        if node in self._layers and node.op == "Conv":
            weights, *biases = (self._source.constants[name] for name in node.inputs[1:])
            return self._convolution(node, weights, biases, node.attributes)
        first = self._computed.get(node.inputs[0])
        if first and node.op == "Relu" and first.grid.zero == 0:
            return first
        if first and node.op in MOVES:
            moved = self._graph.add(node.op, first.name, *node.inputs[1:], layer=node.layer, **node.attributes)
            return Bytes(moved, first.grid)
        if node.output not in self._wanted or node.layer in self._source.pinned:
            return None
        if first and node.op == "BatchNormalization" and len(self._source.shapes[node.output]) == 4:
            return self._batch_normalisation(node)
        if node.op == "Concat":
            return self._concatenation(node)
        if node.op == "Add" and all(name in self._computed for name in node.inputs):
            operands = [part for name in node.inputs for part in self._operand(self._computed[name])]
            grid = self._grid(node.output)
            return Bytes(self._graph.add("QLinearAdd", *operands, *self._constants(grid), domain=ORT_DOMAIN), grid)
        return None

    def _convolution(self, node: Node, weights: np.ndarray, biases: list[np.ndarray], attributes: dict) -> Bytes:
        source, grid = self._bytes(node.inputs[0]), self._grid(node.output)
        integers, scales = _rounded_weights(weights, axis=0)
        limit = np.iinfo(np.int32).max // 2
        stored = [np.rint(bias / (scales * source.grid.scale)).clip(-limit, limit).astype(np.int32) for bias in biases]
        kernel = map(self._graph.constant, (integers, scales, np.zeros(len(scales), np.int8)))
        inputs = *self._operand(source), *kernel, *self._constants(grid), *map(self._graph.constant, stored)
        return Bytes(self._graph.add("QLinearConv", *inputs, layer=node.layer, **attributes), grid)

    def _batch_normalisation(self, node: Node) -> Bytes:
        """A depthwise convolution of one tap, whose scales hold the gains exactly."""
        gain, bias, mean, variance = (self._source.constants[name] for name in node.inputs[1:])
        gain = gain / np.sqrt(variance + node.attributes["epsilon"])
        return self._convolution(node, gain.reshape(-1, 1, 1, 1), [bias - gain * mean], {"group": len(gain)})

    def _concatenation(self, node: Node) -> Bytes:
        """Floats go straight onto the result's grid, so a carried state comes back as the bytes that left."""
        grids = {self._computed[name].grid for name in node.inputs if name in self._computed}
        only_state_joins = all(
            name in self._computed or name in self._source.description.input_names[1:] for name in node.inputs
        )
        grid = grids.pop() if len(grids) == 1 and only_state_joins else self._grid(node.output)
        parts = [self._bytes(name, grid) for name in node.inputs]
        if all(part.grid == grid for part in parts):
            return Bytes(self._graph.add("Concat", *(part.name for part in parts), **node.attributes), grid)
        inputs = *self._constants(grid), *(name for part in parts for name in self._operand(part))
        return Bytes(self._graph.add("QLinearConcat", *inputs, domain=ORT_DOMAIN, **node.attributes), grid)

    def _matrix_product(self, node: Node) -> None:
        """Integer products with a float result, since dense layers give the scores."""
        source = self._bytes(node.inputs[0])
        integers, scales = map(self._graph.constant, _rounded_weights(self._source.constants[node.inputs[1]], axis=1))
        scale, zero = self._constants(source.grid)
        inputs = source.name, integers, scale, scales, zero
        self._graph.add("MatMulIntegerToFloat", *inputs, output=node.output, layer=node.layer, domain=ORT_DOMAIN)

    def _layer_normalisation(self, node: Node) -> None:
        """Normalise a whole map channels-last. These transposes cancel those around the convolutions."""
        shape, graph = self._source.shapes[node.output], self._graph
        if len(shape) != 4 or node.attributes["axis"] % 4 != 1:
            graph.keep(node)
            return
        affine = [graph.constant(graph.constants[name].transpose(1, 2, 0)) for name in node.inputs[1:]]
        source = graph.add("Transpose", node.inputs[0], perm=_CHANNELS_LAST)
        result = graph.add(node.op, source, *affine, layer=node.layer, **node.attributes)
        graph.add("Transpose", result, output=node.output, perm=_CHANNELS_FIRST)

    def _grid(self, name: str) -> Grid:
        low, high = useful_range(self._source, self._consumers, self._calibration, name)
        scale = (high - low or 1) / 255
        return Grid(scale, round(-low / scale))

    def _bytes(self, name: str, grid: Grid | None = None) -> Bytes:
        """The tensor in eight bits: as it was computed, or else rounded onto ``grid`` or its own."""
        if name in self._computed:
            return self._computed[name]
        grid = grid or self._grid(name)
        if (name, grid) not in self._rounded:
            self._rounded[name, grid] = Bytes(self._graph.add("QuantizeLinear", name, *self._constants(grid)), grid)
        return self._rounded[name, grid]

    def _constants(self, grid: Grid) -> tuple[str, str]:
        return self._graph.constant(grid.scale, np.float32), self._graph.constant(grid.zero, np.uint8)

    def _operand(self, tensor: Bytes) -> tuple[str, str, str]:
        return (tensor.name, *self._constants(tensor.grid))


def _rounded_weights(weights: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    scales = weight_scales(weights, axis)
    return np.rint(weights / scales.reshape(-1, *[1] * (weights.ndim - 1 - axis))).astype(np.int8), scales
