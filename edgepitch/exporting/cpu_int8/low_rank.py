"""Wide layers as two thin products, where training has left their outputs close to a small subspace.

Unlike the other rewrites, this one is not exact in float. A layer keeps it only if the scores barely move.
"""

from __future__ import annotations

from typing import Collection, Dict, List, Sequence

import numpy as np

from edgepitch.exporting.core.execution import onnx_step, probes_of, scores_of
from edgepitch.exporting.core.ir import CHANNELS_FIRST, CHANNELS_LAST, Graph, Node
from edgepitch.exporting.cpu_int8.conv_builders import add_pointwise, output_length
from edgepitch.exporting.cpu_int8.pca import Affine, Components, strongest
from edgepitch.exporting.cpu_int8.short_output_conv import add_rows_as_map, has_few_outputs
from edgepitch.exporting.precision.layers import macs_per_frame, total_macs, weighted_nodes
from edgepitch.inference.plain import Call

#: For each layer and each of its groups, the maps to apply in turn.
Factors = Dict[Node, List[List[Affine]]]

#: The scores' RMS error over their standard deviation, for all layers together. Rounding to INT8 adds about as much.
SCORE_ERROR_BUDGET = 0.03

_SHARES_OF_WIDTH = (1 / 12, 1 / 8, 1 / 6, 1 / 4)
_LEAST_WIDTH = 128
_LEAST_SHARE_OF_MACS = 0.02
_HELD_OUT_EVERY = 4


def reduce_rank(graph: Graph, calls: Sequence[Call], float_layers: Collection[str]) -> Graph:
    """Factor the wide layers that bear it on this calibration audio, and note them in ``low_rank_layers``."""
    factors = plan_factors(graph, calls, float_layers)
    return apply_factors(graph, factors) if factors else graph


def plan_factors(graph: Graph, calls: Sequence[Call], float_layers: Collection[str]) -> Factors:
    """Fitted on most of the calls and judged on the others. The costliest layer comes first.

    Each layer may spend its share of the budget, by its cost, and what those before it left.
    """
    held_out = calls[_HELD_OUT_EVERY - 1 :: _HELD_OUT_EVERY]
    layers = _wide_layers(graph, float_layers) if held_out and graph.description.weights.trained else {}
    if not layers:
        return {}
    fitted = [call for number, call in enumerate(calls, 1) if number % _HELD_OUT_EVERY]

    def scores(version: Graph) -> np.ndarray:
        return scores_of(onnx_step(version.to_model()), graph.description, held_out)

    exact = scores(graph)
    costs = np.cumsum([macs_per_frame(graph, node) for node in layers])
    budgets = SCORE_ERROR_BUDGET**2 * exact.var() * costs / costs[-1]
    factors: Factors = {}
    for (node, groups), budget in zip(_components(graph, layers, fitted).items(), budgets):
        width = sum(min(whole.matrix.shape) for whole in layers[node])
        for share in _SHARES_OF_WIDTH:
            trial = {**factors, node: strongest(groups, round(share * width))}
            if np.mean((scores(apply_factors(graph, trial).tidy()) - exact) ** 2) <= budget:
                factors = trial
                break
    return factors


def apply_factors(graph: Graph, factors: Factors) -> Graph:
    """Replace each of these layers by its thin products."""
    rewritten = graph.blank()
    rewritten.low_rank_layers = tuple(node.layer for node in graph.nodes if node in factors)
    for node in graph.nodes:
        if node not in factors:
            rewritten.keep(node)
        elif _is_mixing(graph, node):
            _add_mixing(rewritten, node, factors[node])
        elif node.op == "MatMul":
            rewritten.add("Identity", _add_dense(rewritten, node, node.inputs[0], *factors[node]), output=node.output)
        else:
            (maps,) = factors[node]
            signal = rewritten.add("Transpose", node.inputs[0], perm=CHANNELS_LAST)
            rows = rewritten.reshape(signal, (None, len(maps[0].matrix)))
            add_rows_as_map(rewritten, node, _add_dense(rewritten, node, rows, maps))
    return rewritten


def _is_mixing(graph: Graph, node: Node) -> bool:
    """Whether it is a grouped product at each position, as between the two transforms of Fourier blocks."""
    before, weights, after = (graph.shapes[name] for name in (*node.inputs[:2], node.output))
    return node.attributes.get("group", 1) > 1 and weights[2:] == (1, 1) and before[2:] == after[2:]


def _wide_layers(graph: Graph, float_layers: Collection[str]) -> dict[Node, list[Affine]]:
    costs = {node: macs_per_frame(graph, node) for node in weighted_nodes(graph) if node.layer not in float_layers}
    least = _LEAST_SHARE_OF_MACS * total_macs(graph)
    layers = {
        node: _groups(graph, node) for node in sorted(costs, key=lambda node: -costs[node]) if costs[node] >= least
    }
    return {node: groups for node, groups in layers.items() if groups and min(groups[0].matrix.shape) >= _LEAST_WIDTH}


def _groups(graph: Graph, node: Node) -> list[Affine]:
    """The layer as affine maps, side by side. A convolution with few outputs is one, from whole map to whole map."""
    weights, *biases = (graph.constants[name] for name in node.inputs[1:])
    if node.op == "MatMul":
        return [Affine(weights, np.zeros(weights.shape[1]))] if len(graph.shapes[node.output]) == 2 else []
    bias = sum(biases, np.zeros(len(weights)))
    if _is_mixing(graph, node):
        count = node.attributes["group"]
        return list(map(Affine, np.split(weights[:, :, 0, 0].T, count, axis=1), np.split(bias, count)))
    if not has_few_outputs(graph, node):
        return []
    count, length = output_length(graph, node), graph.shapes[node.inputs[0]][3] or 0
    shifted = [np.pad(weights[:, :, 0].T, ((shift, count - 1 - shift), (0, 0), (0, 0))) for shift in range(count)]
    matrix = np.concatenate(shifted, axis=2)[node.attributes.get("pads", [0] * 4)[1] :][:length]
    return [Affine(matrix.reshape(-1, matrix.shape[2]), np.tile(bias, count))]


def _components(graph: Graph, layers: dict[Node, list[Affine]], calls: Sequence[Call]) -> dict[Node, list[Components]]:
    step = onnx_step(graph.to_model(probes=[node.output for node in layers]))
    components = {}
    for (node, groups), results in zip(layers.items(), probes_of(step, graph.description, calls, len(layers))):
        rows = [np.moveaxis(result, 1, -1).reshape(-1, len(groups), len(groups[0].bias)) for result in results]
        components[node] = list(map(Components, groups, np.concatenate(rows).swapaxes(0, 1)))
    return components


def _add_dense(graph: Graph, node: Node, rows: str, maps: Sequence[Affine]) -> str:
    for matrix, bias in maps:
        rows = graph.add("MatMul", rows, graph.constant(matrix, np.float32), layer=node.layer)
        rows = graph.add("Add", rows, graph.constant(bias, np.float32), layer=node.layer)
    return rows


def _add_mixing(graph: Graph, node: Node, groups: Sequence[Sequence[Affine]]) -> None:
    def applied(signal: str, maps: Sequence[Affine]) -> list[str]:
        ends = np.cumsum([len(matrix) for matrix, _ in maps])
        parts = (graph.slice(signal, 3, end - len(matrix), end) for (matrix, _), end in zip(maps, ends))
        return [add_pointwise(graph, node, part, matrix.T, bias) for part, (matrix, bias) in zip(parts, maps)]

    results = applied(graph.add("Transpose", node.inputs[0], perm=CHANNELS_LAST), [maps[0] for maps in groups])
    if narrowed := [number for number, maps in enumerate(groups) if len(maps) > 1]:
        # Joined, they are rounded on one scale. On its own, a frequency that was quiet in calibration would clip.
        components = graph.add("Concat", *(results[number] for number in narrowed), axis=3)
        for number, result in zip(narrowed, applied(components, [groups[number][1] for number in narrowed])):
            results[number] = result
    graph.add("Transpose", graph.add("Concat", *results, axis=3), output=node.output, perm=CHANNELS_FIRST)
