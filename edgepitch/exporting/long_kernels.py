"""Long 1-D kernels as three matrix products, which take a fraction of the multiply-adds.

This is overlap-save convolution: blocks of the input go into a real Fourier basis, the channels are mixed frequency by
frequency, and the result comes back. The rewrite is exact in float. Unlike Winograd's, the basis is orthonormal, so it
also bears rounding to eight bits, though with more noise than the plain convolution.
"""

from __future__ import annotations

from typing import Collection, NamedTuple

import numpy as np

from edgepitch.exporting.ir import CHANNELS_FIRST, CHANNELS_LAST, Graph, Node
from edgepitch.exporting.layers import macs_per_frame
from edgepitch.exporting.simplifying import measured

#: Rounding and transposing one value takes about as long as this many integer multiply-adds.
_VALUE_COST = 60
_WORTHWHILE = 0.75
_FEW_OUTPUTS = 6
_MOST_WEIGHTS = 48_000_000


class Blocks(NamedTuple):
    """``number`` blocks of ``size`` inputs, each giving ``step`` outputs."""

    number: int
    size: int
    step: int


def plan_blocks(graph: Graph, float_layers: Collection[str]) -> dict[Node, Blocks]:
    """The convolutions worth rewriting, the costliest first."""
    plans, weights = {}, 0
    suitable = [node for node in graph.nodes if node.layer not in float_layers and _is_plain_1d(graph, node)]
    for node in sorted(suitable, key=lambda node: -macs_per_frame(graph, node)):
        outputs, inputs, _, taps = graph.constants[node.inputs[1]].shape
        cost, blocks = _cheapest(inputs, outputs, taps, graph.shapes[node.output][3] or 0)
        mixing = 2 * blocks.size * inputs * outputs
        if cost < _WORTHWHILE * macs_per_frame(graph, node) and weights + mixing <= _MOST_WEIGHTS:
            plans[node] = blocks
            weights += mixing
    return plans


def with_block_convolutions(graph: Graph, plans: dict[Node, Blocks]) -> Graph:
    rewritten = graph.blank()
    for node in graph.nodes:
        if node in plans:
            _add_block_convolution(rewritten, node, plans[node])
        else:
            rewritten.keep(node)
    return measured(rewritten.tidy())


def with_unfolded_convolutions(graph: Graph, float_layers: Collection[str]) -> Graph:
    """Convolutions with few outputs as one matrix product for the whole batch, which reads their weights once."""
    rewritten = graph.blank()
    for node in graph.nodes:
        suitable = node.layer not in float_layers and _is_plain_1d(graph, node)
        if suitable and (length := graph.shapes[node.output][3] or 0) <= _FEW_OUTPUTS:
            weights, *biases = (graph.constants[name] for name in node.inputs[1:])
            matrix = weights[:, :, 0].transpose(0, 2, 1).reshape(len(weights), -1)
            windows = _windows(rewritten, node, Blocks(number=length, size=weights.shape[3], step=1))
            rows = rewritten.reshape(
                _product(rewritten, node, windows, matrix, *biases), (None, 1, length, len(matrix))
            )
            rewritten.add("Transpose", rows, output=node.output, perm=CHANNELS_FIRST)
        else:
            rewritten.keep(node)
    return measured(rewritten.tidy())


def _is_plain_1d(graph: Graph, node: Node) -> bool:
    if node.op != "Conv" or len(shape := graph.shapes[node.inputs[0]]) != 4:
        return False
    settings = node.attributes
    steps = {settings.get("group", 1), *settings.get("strides", ()), *settings.get("dilations", ())}
    return steps == {1} and shape[2] == 1 and shape[3] is not None and not any(settings.get("pads", ())[::2])


def _cheapest(inputs: int, outputs: int, taps: int, length: int) -> tuple[int, Blocks]:
    def option(number: int) -> tuple[int, Blocks]:
        step = _rounded_up(-(-length // number), 4)  # the integer kernels take channels in fours, and give sixteens
        size = _rounded_up(step + taps - 1, 4)
        products = size * (inputs * _rounded_up(size, 16) + 2 * inputs * outputs + outputs * _rounded_up(step, 16))
        values = size * (2 * inputs + outputs) + step * outputs
        return number * (products + _VALUE_COST * values), Blocks(number, size, step)

    return min(option(number) for number in range(1, 2 + length // taps))


def _rounded_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def fourier_basis(size: int) -> np.ndarray:
    """Orthonormal rows in pairs that a shift maps onto themselves: DC with Nyquist, then each cosine with its sine."""
    angles = 2 * np.pi * np.outer(np.arange(size // 2), np.arange(size)) / size
    pairs = np.sqrt(2) * np.stack((np.cos(angles), np.sin(angles)), axis=1)
    pairs[0] = np.ones(size), np.cos(np.pi * np.arange(size))
    return pairs.reshape(size, size) / np.sqrt(size)


def _add_block_convolution(graph: Graph, node: Node, blocks: Blocks) -> None:
    weights, *biases = (graph.constants[name] for name in node.inputs[1:])
    outputs, inputs, *_ = weights.shape
    length = graph.shapes[node.output][3] or 0
    basis = fourier_basis(blocks.size)

    def transformed(name: str, matrix: np.ndarray, channels: int) -> str:
        """``[blocks, positions, channels]``, with the matrix applied along the positions."""
        rows = _product(graph, node, graph.add("Transpose", name, perm=[0, 2, 1]), matrix)
        return graph.add("Transpose", graph.reshape(rows, (None, channels, len(matrix))), perm=[0, 2, 1])

    signal = _windows(graph, node, blocks)
    spectra = transformed(graph.reshape(signal, (None, blocks.size, inputs)), basis, inputs)

    offsets = [np.outer(basis.sum(axis=1), bias).ravel() for bias in biases]
    mixed = _product(graph, node, spectra, _mixing(weights[:, :, 0], basis), *offsets, group=blocks.size // 2)
    mixed = graph.reshape(mixed, (None, blocks.size, outputs))

    signal = transformed(mixed, basis.T[: blocks.step], outputs)
    signal = graph.reshape(signal, (None, 1, blocks.number * blocks.step, outputs))
    if blocks.number * blocks.step > length:
        signal = graph.add("Slice", signal, *(graph.constant([value], np.int64) for value in (0, length, 2)))
    graph.add("Transpose", signal, output=node.output, perm=CHANNELS_FIRST)


def _windows(graph: Graph, node: Node, blocks: Blocks) -> str:
    """The convolution's padded input, channels last, as its blocks one after another."""
    signal = graph.add("Transpose", node.inputs[0], perm=CHANNELS_LAST)
    _, before, _, after = node.attributes.get("pads", [0] * 4)
    if before or after:
        signal = graph.add("Pad", signal, graph.constant([0, 0, before, 0, 0, 0, after, 0], np.int64))
    # What lies past the end reaches only outputs that are dropped.
    last = before + (graph.shapes[node.inputs[0]][3] or 0) + after - 1
    positions = np.add.outer(blocks.step * np.arange(blocks.number), np.arange(blocks.size)).clip(max=last)
    return graph.add("Gather", signal, graph.constant(positions.ravel(), np.int64), axis=2)


def _product(graph: Graph, node: Node, name: str, matrix: np.ndarray, *bias: np.ndarray, group: int = 1) -> str:
    """All rows at once, as one image: ONNX Runtime's integer kernels take a batch image by image."""
    image = graph.add("Transpose", graph.reshape(name, (1, 1, None, group * matrix.shape[1])), perm=CHANNELS_FIRST)
    constants = (graph.constant(value, np.float32) for value in (matrix[:, :, None, None], *bias))
    result = graph.add("Conv", image, *constants, group=group, layer=node.layer)
    return graph.add("Transpose", result, perm=CHANNELS_LAST)


def _mixing(weights: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """For each pair of basis vectors, what the kernel makes of it: ``[pairs * 2 * outputs, 2 * inputs]``."""
    _, inputs, taps = weights.shape
    pairs = basis.reshape(-1, 2, len(basis))
    shifts = np.stack([pairs @ np.roll(pairs, -tap, axis=2).transpose(0, 2, 1) for tap in range(taps)], axis=-1)
    mixing = np.tensordot(shifts.astype(np.float32), weights, (3, 2))  # [pairs, onto, out of, outputs, inputs]
    return mixing.transpose(0, 1, 3, 2, 4).reshape(-1, 2 * inputs)
