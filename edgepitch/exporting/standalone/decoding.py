"""The graph's twin of ``inference/decoding.py``, without bounds."""

from __future__ import annotations

import math

import numpy as np

from edgepitch.exporting.core.ir import integers
from edgepitch.exporting.standalone.builder import Builder

_NEVER = -1e30


def add_decoder(build: Builder, scores: str) -> tuple[str, str]:
    """Frequency and confidence ``[streams, frames]``, from scores ``[streams, frames, width]``."""
    emit, bins, decoding = build.emit, build.graph.description.bins, build.graph.description.decoding
    logits = build.slice(scores, 2, 0, bins.count)
    best = emit("ArgMax", logits, axis=2, keepdims=0)
    # For each best bin: its neighbours, and a penalty that rules out those which lie off the axis.
    wanted = np.arange(bins.count)[:, None] + np.arange(-decoding.radius, decoding.radius + 1)
    near, width = wanted.clip(0, bins.count - 1), wanted.shape[1]
    penalties = np.where(near == wanted, 0, _NEVER)

    def at_best(table: np.ndarray, dtype: type = np.float32) -> str:
        return emit("Gather", table.astype(dtype), best)

    if decoding.offsets:
        found = emit("GatherElements", scores, at_best(np.hstack((near, near + bins.count)), np.int32), axis=2)
        evidence, positions = build.split(emit("Add", found, at_best(np.hstack((penalties, near)))), 2, width, width)
    else:
        found = emit("GatherElements", scores, at_best(near, np.int32), axis=2)
        evidence, positions = emit("Add", found, at_best(penalties)), at_best(near)
    weights = emit("Softmax", _log_sigmoid(build, evidence) if decoding.activation == "sigmoid" else evidence, axis=2)
    position = emit("ReduceSum", emit("Mul", weights, positions), integers(2), keepdims=0)
    frequency = emit("Mul", emit("Exp", emit("Mul", position, math.log(2) * bins.cents / 1200)), float(bins.first_hz))
    return frequency, _confidence(build, scores, logits)


def _log_sigmoid(build: Builder, logits: str) -> str:
    """In the form that overflows in no runtime."""
    emit = build.emit
    return emit("Sub", emit("Min", logits, 0.0), emit("Softplus", emit("Neg", emit("Abs", logits))))


def _confidence(build: Builder, scores: str, logits: str) -> str:
    emit, description = build.emit, build.graph.description
    if description.decoding.confidence == "head":
        return emit("Sigmoid", emit("Gather", scores, np.int64(description.estimate_width - 1), axis=2))
    if description.decoding.confidence == "peak":
        return emit("Sigmoid", emit("ReduceMax", logits, axes=[2], keepdims=0))
    logs = emit("LogSoftmax", logits, axis=2)
    minus_entropy = emit("ReduceSum", emit("Mul", emit("Exp", logs), logs), integers(2), keepdims=0)
    return emit("Clip", emit("Add", emit("Div", minus_entropy, math.log(description.bins.count)), 1.0), 0.0, 1.0)
