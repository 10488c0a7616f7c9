"""Small graphs written node by node, so that a pass is tested with no tracing and no other pass."""

import dataclasses

import numpy as np

from edgepitch.description import FEATURES, Bins, Decoding, Framing, FrontEndSpec, ModelDescription, Weights
from edgepitch.exporting.core.execution import onnx_step
from edgepitch.exporting.core.ir import Graph
from edgepitch.exporting.core.pass_runner import refreshed, run_passes
from edgepitch.inference.plain import Call

WIDTH = 64
DESCRIPTION = ModelDescription(
    "hand-made",
    {},
    Framing(8000, 16, WIDTH, WIDTH // 2),
    FrontEndSpec("waveform", (WIDTH,)),
    Bins(4, 100.0, 100.0),
    Decoding("sigmoid", 1, "peak", 0.5),
    weights=Weights(trained=True),
)


def random(*shape):
    """Weights that depend on nothing but their shape, and keep the level of what they multiply."""
    return (np.random.default_rng(shape).normal(size=shape) / np.sqrt(np.prod(shape[1:]))).astype(np.float32)


def integers(*values):
    return np.array(values, np.int64)


def graph_of(write, opset=16):
    """``write(op, x)`` returns the output, given features ``x`` of ``[frames, WIDTH]``.

    ``op(name, *inputs, layer=..., **attributes)`` adds a node. An input is a tensor's name, an array or a float.
    """
    graph = Graph(DESCRIPTION, [], opset=opset)

    def op(name, *inputs, layer=None, **attributes):
        result = graph.emitter()(name, *inputs, **attributes)
        graph.nodes[-1] = dataclasses.replace(graph.nodes[-1], layer=layer or f"{name.lower()}{len(graph.nodes)}")
        return result

    graph.outputs = [op("Flatten", write(op, FEATURES))]
    unmeasured = dataclasses.replace(DESCRIPTION, bins=Bins(-1, 100.0, 100.0))
    width = scores(dataclasses.replace(graph, description=unmeasured)).shape[1]
    graph.description = dataclasses.replace(DESCRIPTION, bins=Bins(width, 100.0, 100.0))
    return refreshed(graph)


def features(frames=7, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, (frames, WIDTH)).astype(np.float32)


def calls():
    """Calibration audio."""
    return [Call(features(64, seed), slice(0, 64)) for seed in range(1, 9)]


def scores(graph, given=None):
    return onnx_step(graph.to_model(), optimise=False)([features() if given is None else given])[0]


def ops(graph):
    """The operators in order, less the Flatten that ends every graph here."""
    return [node.op for node in graph.nodes if node.op != "Flatten"]


def rewritten(graph, *passes, error=1e-5, given=None):
    """The graph after these passes, which must keep its scores within this RMS error over their spread."""
    result, expected = run_passes(graph, passes), scores(graph, given)
    assert np.sqrt(np.mean((scores(result, given) - expected) ** 2)) <= error * expected.std()
    return result
