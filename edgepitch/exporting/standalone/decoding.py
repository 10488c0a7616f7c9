"""The graph's twin of ``inference/decoding.py``, without bounds."""

from __future__ import annotations

import math

import numpy as np

from edgepitch.exporting.standalone.builder import Builder, integers

_NEVER = -1e30


def add_decoder(build: Builder, scores: str) -> tuple[str, str]:
    """Frequency and confidence ``[streams, frames]``, from scores ``[estimates, width]``."""
    emit, bins, decoding = build.emit, build.graph.description.bins, build.graph.description.decoding
    logits = build.slice(scores, 1, 0, bins.count)
    best = emit("ArgMax", logits, axis=1, keepdims=0)
    # For each best bin: its neighbours, and a penalty that rules out those which lie off the axis.
    wanted = np.arange(bins.count)[:, None] + np.arange(-decoding.radius, decoding.radius + 1)
    inside, width = wanted.clip(0, bins.count - 1), wanted.shape[1]
    table = build.floats(np.hstack((inside, np.where(inside == wanted, 0, _NEVER))))
    positions, penalties = build.split(emit("Gather", table, best), 1, width, width)
    columns = np.hstack((inside, inside + bins.count)) if decoding.offsets else inside
    evidence = emit("GatherElements", scores, emit("Gather", columns.astype(np.int32), best), axis=1)
    if decoding.offsets:
        evidence, offsets = build.split(evidence, 1, width, width)
        positions = emit("Add", positions, offsets)
    if decoding.activation == "sigmoid":
        evidence = _log_sigmoid(build, evidence)
    weights = emit("Softmax", emit("Add", evidence, penalties), axis=1)
    position = emit("ReduceSum", emit("Mul", weights, positions), integers(1))
    frequency = emit("Mul", emit("Exp", emit("Mul", position, math.log(2) * bins.cents / 1200)), float(bins.first_hz))
    return build.by_stream(frequency), build.by_stream(_confidence(build, scores, logits))


def _log_sigmoid(build: Builder, logits: str) -> str:
    """In the form that overflows in no runtime."""
    emit = build.emit
    return emit("Sub", emit("Min", logits, 0.0), emit("Softplus", emit("Neg", emit("Abs", logits))))


def _confidence(build: Builder, scores: str, logits: str) -> str:
    emit, description = build.emit, build.graph.description
    if description.decoding.confidence == "head":
        return emit("Sigmoid", build.slice(scores, 1, -1))
    if description.decoding.confidence == "peak":
        return emit("Sigmoid", emit("ReduceMax", logits, axes=[1]))
    logs = emit("LogSoftmax", logits, axis=1)
    minus_entropy = emit("ReduceSum", emit("Mul", emit("Exp", logs), logs), integers(1))
    return emit("Clip", emit("Add", emit("Div", minus_entropy, math.log(description.bins.count)), 1.0), 0.0, 1.0)
