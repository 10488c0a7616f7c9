"""Long 1-D kernels as three matrix products, which take a fraction of the multiply-adds.

This is overlap-save convolution: blocks of the input go into a real Fourier basis, the channels are mixed frequency by
frequency, and the result comes back. The rewrite is exact in float. Unlike Winograd's, the basis is orthonormal, so it
also bears rounding to eight bits, though with more noise than the plain convolution.
"""

from __future__ import annotations

from typing import Collection, NamedTuple

import numpy as np

from edgepitch.exporting.core.ir import CHANNELS_FIRST, Graph, Node
from edgepitch.exporting.cpu_int8.conv_builders import (
    LANES,
    add_padded_input,
    add_product,
    add_unfolded,
    add_windows,
    is_plain_1d,
    output_length,
    rounded_up,
)
from edgepitch.exporting.precision.layers import macs_per_frame

#: Rounding and transposing one value takes about as long as this many integer multiply-adds.
_VALUE_COST = 90
#: And a frame's share of starting one product, as long as this many.
_START_COST = 15_000
#: With AVX2, the fastest integer kernel takes only multiples of this many outputs.
_ALIGNMENT = 8
_WORTHWHILE = 0.8
_MOST_WEIGHTS = 48_000_000


class Blocks(NamedTuple):
    """``number`` blocks of ``size`` inputs, each giving ``step`` outputs. Any outputs beyond are computed directly."""

    number: int
    size: int
    step: int


def plan_blocks(graph: Graph, float_layers: Collection[str]) -> dict[Node, Blocks]:
    """The convolutions worth rewriting, the costliest first."""
    plans, weights = {}, 0
    suitable = [node for node in graph.nodes if node.layer not in float_layers and is_plain_1d(graph, node)]
    for node in sorted(suitable, key=lambda node: -macs_per_frame(graph, node)):
        outputs, inputs, _, taps = graph.constants[node.inputs[1]].shape
        cost, blocks = _cheapest(inputs, outputs, taps, output_length(graph, node))
        mixing = 2 * blocks.size * inputs * outputs
        if cost < _WORTHWHILE * macs_per_frame(graph, node) and weights + mixing <= _MOST_WEIGHTS:
            plans[node] = blocks
            weights += mixing
    return plans


def use_fourier_convs(graph: Graph, plans: dict[Node, Blocks]) -> Graph:
    """Rewrite each convolution in ``plans`` by overlap-save, in the blocks that ``plan_blocks`` chose."""
    rewritten = graph.blank()
    for node in graph.nodes:
        if node in plans:
            _add_block_convolution(rewritten, node, plans[node])
        else:
            rewritten.keep(node)
    return rewritten


def _cheapest(inputs: int, outputs: int, taps: int, length: int) -> tuple[int, Blocks]:
    def option(number: int, covered: int) -> tuple[int, Blocks]:
        step = -(-covered // number)
        size = rounded_up(step + taps - 1, _ALIGNMENT)
        step = min(rounded_up(step, _ALIGNMENT), size - taps + 1)
        forward, backward = inputs * rounded_up(size, LANES), outputs * rounded_up(step, LANES)
        products = size * (forward + 2 * inputs * outputs + backward)
        values = size * (2 * inputs + outputs) + rounded_up(step, _ALIGNMENT) * outputs
        direct = max(0, length - number * step) * taps * inputs * outputs
        cost = number * (products + _VALUE_COST * values) + direct + _START_COST * size // 2
        return cost, Blocks(number, size, step)

    coverings = {length, length - length % LANES or length}
    return min(option(number, covered) for number in range(1, 2 + length // taps) for covered in coverings)


def fourier_basis(size: int) -> np.ndarray:
    """Orthonormal rows in pairs that a shift maps onto themselves: DC with Nyquist, then each cosine with its sine."""
    angles = 2 * np.pi * np.outer(np.arange(size // 2), np.arange(size)) / size
    pairs = np.sqrt(2) * np.stack((np.cos(angles), np.sin(angles)), axis=1)
    pairs[0] = np.ones(size), np.cos(np.pi * np.arange(size))
    return pairs.reshape(size, size) / np.sqrt(size)


def _add_block_convolution(graph: Graph, node: Node, blocks: Blocks) -> None:
    weights, *biases = (graph.constants[name] for name in node.inputs[1:])
    outputs, inputs, *_ = weights.shape
    length = output_length(graph, node)
    basis = fourier_basis(blocks.size)

    def transformed(name: str, matrix: np.ndarray, channels: int) -> str:
        """``[blocks, positions, channels]``, with the matrix applied along the positions."""
        rows = add_product(graph, node, graph.add("Transpose", name, perm=[0, 2, 1]), matrix)
        return graph.add("Transpose", graph.reshape(rows, (None, channels, len(matrix))), perm=[0, 2, 1])

    padded = add_padded_input(graph, node)
    signal = add_windows(graph, node, padded, blocks.step * np.arange(blocks.number), blocks.size)
    spectra = transformed(graph.reshape(signal, (None, blocks.size, inputs)), basis, inputs)

    offsets = [np.outer(basis.sum(axis=1), bias).ravel() for bias in biases]
    mixed = add_product(graph, node, spectra, _mixing(weights[:, :, 0], basis), *offsets, group=blocks.size // 2)
    mixed = graph.reshape(mixed, (None, blocks.size, outputs))

    given = rounded_up(blocks.step, _ALIGNMENT)
    signal = transformed(mixed, basis.T[np.arange(given) % blocks.step], outputs)
    signal = graph.reshape(signal, (None, 1, blocks.number * given, outputs))
    wanted = np.add.outer(given * np.arange(blocks.number), np.arange(blocks.step)).ravel()[:length]
    if len(wanted) < blocks.number * given:
        signal = graph.add("Gather", signal, graph.constant(wanted, np.int64), axis=2)
    if len(wanted) < length:
        rest = add_unfolded(graph, node, padded, np.arange(len(wanted), length))
        signal = graph.add("Concat", signal, graph.reshape(rest, (None, 1, length - len(wanted), outputs)), axis=2)
    graph.add("Transpose", signal, output=node.output, perm=CHANNELS_FIRST)


def _mixing(weights: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """For each pair of basis vectors, what the kernel makes of it: ``[pairs * 2 * outputs, 2 * inputs]``."""
    _, inputs, taps = weights.shape
    pairs = basis.reshape(-1, 2, len(basis))
    shifts = np.stack([pairs @ np.roll(pairs, -tap, axis=2).transpose(0, 2, 1) for tap in range(taps)], axis=-1)
    mixing = np.tensordot(shifts.astype(np.float32), weights, (3, 2))  # [pairs, onto, out of, outputs, inputs]
    return mixing.transpose(0, 1, 3, 2, 4).reshape(-1, 2 * inputs)
