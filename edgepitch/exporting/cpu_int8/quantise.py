"""The INT8 graph as ONNX Runtime's CPU kernels want it.

Activations are unsigned, so a ReLU is the rounding's own saturation. They stay in eight bits from one layer to the next
wherever an integer operator exists, and ONNX Runtime keeps such a run channels-last from end to end.
"""

from __future__ import annotations

from typing import Collection, NamedTuple

import numpy as np

from edgepitch.exporting.core.ir import CHANNELS_FIRST, CHANNELS_LAST, MOVES, ORT_DOMAIN, Graph, Node
from edgepitch.exporting.cpu_int8.kernels import Kernel, add_convolution, add_gather
from edgepitch.exporting.precision.calibration import Calibration
from edgepitch.exporting.precision.layers import WEIGHTED, useful_range
from edgepitch.exporting.precision.weights import rounded_weights


class QuantParams(NamedTuple):
    """The byte ``zero + n`` stands for ``n * scale``."""

    scale: float
    zero: int


class QuantisedTensor(NamedTuple):
    """A tensor of bytes, and what they stand for."""

    name: str
    grid: QuantParams


def quantise_for_cpu(graph: Graph, calibration: Calibration, float_layers: Collection[str]) -> Graph:
    """Run every layer but ``float_layers`` on ONNX Runtime's integer operators."""
    return _Rewriter(graph, calibration, float_layers).run()


class _Rewriter:
    """Writes a float copy after each integer result. Tidying then drops those that nothing reads."""

    def __init__(self, graph: Graph, calibration: Calibration, float_layers: Collection[str]) -> None:
        self._source, self._graph = graph, graph.blank()
        self._calibration = calibration
        self._consumers = graph.consumers()
        self._layers = {node for node in graph.nodes if node.op in WEIGHTED and node.layer not in float_layers}
        self._wanted = self._wanted_as_bytes()
        self._computed: dict[str, QuantisedTensor] = {}
        self._rounded: dict[tuple[str, QuantParams], QuantisedTensor] = {}

    def run(self) -> Graph:
        for node in self._source.nodes:
            if result := self._on_bytes(node):
                self._computed[node.output] = result
                self._graph.add("DequantizeLinear", *self._operand(result), output=node.output)
            elif node in self._layers:
                self._matrix_product(node)
            elif self._adds_bias(node):
                product = self._graph.nodes[-1]
                self._graph.keep(product, inputs=[*product.inputs, "", node.inputs[1]], outputs=node.outputs)
            elif node.op == "LayerNormalization":
                self._layer_normalisation(node)
            elif self._is_channel_gate(node):  # a product crawls along short rows, and channels are the long way
                factors = (self._graph.add("Transpose", name, perm=CHANNELS_LAST) for name in node.inputs)
                self._graph.add("Transpose", self._graph.add("Mul", *factors), output=node.output, perm=CHANNELS_FIRST)
            else:
                self._graph.keep(node)
        return self._graph

    def _is_channel_gate(self, node: Node) -> bool:
        shapes = [self._source.shapes.get(name, ()) for name in node.inputs]
        return node.op == "Mul" and all(len(shape) == 4 for shape in shapes) and tuple(shapes[1][2:]) == (1, 1)

    def _wanted_as_bytes(self) -> set[str]:
        """Tensors that an INT8 layer is about to round in any case."""
        wanted: set[str] = set()
        for node in reversed(self._source.nodes):
            if node in self._layers:
                wanted.add(node.inputs[0])
            elif node.output in wanted and node.op in MOVES | {"Relu", "Concat", "BatchNormalization", "Pad"}:
                wanted.update(name for name in node.inputs if name in self._source.shapes)  # floats, not sizes
        return wanted

    def _on_bytes(self, node: Node) -> QuantisedTensor | None:
        """The node's integer form, where it has one."""
        if node in self._layers and node.op == "Conv":
            weights, *biases = (self._source.constants[name] for name in node.inputs[1:])
            return self._convolution(node, weights, sum(biases, np.zeros(len(weights))), node.attributes)
        first = self._computed.get(node.inputs[0])
        if first and node.op == "Relu" and first.grid.zero == 0:
            return first
        if first and node.op in MOVES:
            return self._move(node, first)
        wanted = node.output in self._wanted and node.layer not in self._source.pinned
        all_bytes = all(name in self._computed for name in node.inputs)
        if node.op == "Concat" and (wanted or all_bytes):
            return self._concatenation(node)
        if not wanted:
            return None
        # Rounding comes before a gather or a pad, which copy, and after a slice or a pool, which discard.
        if (node.op == "Gather" and self._source.constants.get(node.inputs[1], np.empty(0)).size > 1) or (
            node.op == "Pad" and self._source.pads_with_zeros(node)
        ):
            return self._move(node, self._bytes(node.inputs[0]))
        if first and node.op == "BatchNormalization" and len(self._source.shapes[node.output]) == 4:
            return self._batch_normalisation(node)
        if node.op == "Add" and all_bytes:
            operands = [part for name in node.inputs for part in self._operand(self._computed[name])]
            grid = self._grid(node.output)
            return QuantisedTensor(
                self._graph.add("QLinearAdd", *operands, *self._constants(grid), domain=ORT_DOMAIN), grid
            )
        return None

    def _move(self, node: Node, source: QuantisedTensor) -> QuantisedTensor:
        if node.op == "Gather" and node.inputs[1] in self._source.constants:
            return QuantisedTensor(add_gather(self._graph, node, source.name), source.grid)
        settings = [node.inputs[1], self._constants(source.grid)[1]] if node.op == "Pad" else node.inputs[1:]
        return QuantisedTensor(
            self._graph.add(node.op, source.name, *settings, layer=node.layer, **node.attributes), source.grid
        )

    def _convolution(self, node: Node, weights: np.ndarray, bias: np.ndarray, attributes: dict) -> QuantisedTensor:
        source, grid = self._bytes(node.inputs[0]), self._grid(node.output)
        kernel = Kernel.rounded(weights, bias, source.grid.scale)
        grids = self._constants(source.grid), self._constants(grid)
        return QuantisedTensor(add_convolution(self._graph, node, source.name, kernel, grids, attributes), grid)

    def _batch_normalisation(self, node: Node) -> QuantisedTensor:
        """A depthwise convolution of one tap, whose scales hold the gains exactly."""
        gain, bias, mean, variance = (self._source.constants[name] for name in node.inputs[1:])
        gain = gain / np.sqrt(variance + node.attributes["epsilon"])
        return self._convolution(node, gain.reshape(-1, 1, 1, 1), bias - gain * mean, {"group": len(gain)})

    def _concatenation(self, node: Node) -> QuantisedTensor:
        """Floats go straight onto the result's grid, so a carried state comes back as the bytes that left."""
        grids = {self._computed[name].grid for name in node.inputs if name in self._computed}
        only_state_joins = all(
            name in self._computed or name in self._source.description.input_names[1:] for name in node.inputs
        )
        grid = grids.pop() if len(grids) == 1 and only_state_joins else self._grid(node.output)
        parts = [self._bytes(name, grid) for name in node.inputs]
        if all(part.grid == grid for part in parts):
            return QuantisedTensor(self._graph.add("Concat", *(part.name for part in parts), **node.attributes), grid)
        inputs = *self._constants(grid), *(name for part in parts for name in self._operand(part))
        return QuantisedTensor(self._graph.add("QLinearConcat", *inputs, domain=ORT_DOMAIN, **node.attributes), grid)

    def _matrix_product(self, node: Node) -> None:
        """Integer products with a float result, since dense layers give the scores."""
        source = self._bytes(node.inputs[0])
        integers, scales = map(self._graph.constant, rounded_weights(self._source.constants[node.inputs[1]], axis=1))
        scale, zero = self._constants(source.grid)
        inputs = source.name, integers, scale, scales, zero
        self._graph.add("MatMulIntegerToFloat", *inputs, output=node.output, layer=node.layer, domain=ORT_DOMAIN)

    def _adds_bias(self, node: Node) -> bool:
        product = self._graph.nodes[-1] if self._graph.nodes else node
        if node.op != "Add" or product.op != "MatMulIntegerToFloat" or product.output != node.inputs[0]:
            return False
        bias = self._source.constants.get(node.inputs[1])
        unbiased = "" not in product.inputs  # the empty zero point comes with a bias
        return unbiased and bias is not None and bias.shape == self._source.shapes[node.output][-1:]

    def _layer_normalisation(self, node: Node) -> None:
        """Normalise a whole map channels-last. These transposes cancel those around the convolutions."""
        shape, graph = self._source.shapes[node.output], self._graph
        if len(shape) != 4 or node.attributes["axis"] % 4 != 1:
            graph.keep(node)
            return
        affine = [graph.constant(graph.constants[name].transpose(1, 2, 0)) for name in node.inputs[1:]]
        rounded = self._computed.get(node.inputs[0])
        source = graph.add("Transpose", rounded.name if rounded else node.inputs[0], perm=CHANNELS_LAST)
        if rounded:
            source = graph.add("DequantizeLinear", source, *self._constants(rounded.grid))
        result = graph.add(node.op, source, *affine, layer=node.layer, **node.attributes)
        graph.add("Transpose", result, output=node.output, perm=CHANNELS_FIRST)

    def _grid(self, name: str) -> QuantParams:
        low, high = useful_range(self._source, self._consumers, self._calibration, name)
        scale = (high - low or 1) / 255
        return QuantParams(scale, round(-low / scale))

    def _bytes(self, name: str, grid: QuantParams | None = None) -> QuantisedTensor:
        """The tensor in eight bits: as it was computed, or else rounded onto ``grid`` or its own."""
        if name in self._computed:
            return self._computed[name]
        grid = grid or self._grid(name)
        if (name, grid) not in self._rounded:
            self._rounded[name, grid] = QuantisedTensor(
                self._graph.add("QuantizeLinear", name, *self._constants(grid)), grid
            )
        return self._rounded[name, grid]

    def _constants(self, grid: QuantParams) -> tuple[str, str]:
        return self._graph.constant(grid.scale, np.float32), self._graph.constant(grid.zero, np.uint8)

    def _operand(self, tensor: QuantisedTensor) -> tuple[str, str, str]:
        return (tensor.name, *self._constants(tensor.grid))
