"""The graph's twin of ``inference/hum.py``."""

from __future__ import annotations

import math

import numpy as np
from onnx import TensorProto

from edgepitch.exporting.standalone.builder import Builder
from edgepitch.inference.hum import FAINT, HUM_CENTS, LIKE_CENTS, NEEDED, REMEMBERED
from edgepitch.model_files.signatures import AUDIO, Timing
from edgepitch.units import MAINS_HZ


def without_hum(build: Builder, frequency: str, confidence: str) -> str:
    """The confidence ``[streams, frames]``, with 0 where there is hum."""
    emit, timing = build.emit, Timing.of(build.graph.description)

    def below(values: str, limit: float) -> str:
        return emit("Cast", emit("Less", values, limit), to=TensorProto.FLOAT)

    hops = build.reshape(AUDIO, 0, -1, timing.hop)
    faint = below(emit("ReduceMean", emit("Mul", hops, hops), axes=[2], keepdims=0), FAINT)
    if late := timing.lag // timing.hop:
        faint = build.slice(build.with_history(faint, late), 1, 0, -late)
    gaps = emit("Sub", emit("Log", build.reshape(frequency, 0, -1, 1)), build.floats(np.log(MAINS_HZ)))
    gap, per_cent = emit("ReduceMin", emit("Abs", gaps), axes=[2], keepdims=0), math.log(2) / 1200
    like_hum = build.with_history(emit("Mul", faint, below(gap, LIKE_CENTS * per_cent)), REMEMBERED - 1)
    counts = emit("Conv", build.reshape(like_hum, 0, 1, 1, -1), build.floats(-np.ones((1, 1, 1, REMEMBERED))))
    steady = below(build.reshape(counts, 0, -1), 0.5 - NEEDED)
    is_hum = emit("Mul", emit("Mul", faint, below(gap, HUM_CENTS * per_cent)), steady)
    return emit("Mul", confidence, emit("Sub", 1.0, is_hum))
