"""The values that each tensor takes on audio, and their mapping onto eight bits."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from edgepitch.exporting.ir import Graph
from edgepitch.exporting.material import full_scale_glide
from edgepitch.exporting.running import Call, calls_for, onnx_step, outputs_of

#: Without VNNI, x86 adds pairs of products in saturating 16 bits, and 2 × 255 × 64 is the most that fits.
WEIGHT_LIMIT = 64

_BATCH = 32
_PROBE_FRAMES = 8
_QUIET_GAIN = 0.01
_LEVEL_FOLLOWING_RATIO = 10


class Range(NamedTuple):
    """Always includes zero, which padding must represent exactly."""

    low: float
    high: float

    @property
    def peak(self) -> float:
        return max(-self.low, self.high)


@dataclass(frozen=True)
class Calibration:
    calls: list[Call]
    ranges: dict[str, Range]
    #: Tensors that shrink with the recording's level, which no fixed scale can serve.
    level_following: frozenset[str]


def calibrate(graph: Graph, samples: np.ndarray) -> Calibration:
    description = graph.description
    names = [name for name in graph.shapes if name not in graph.constants and name not in description.output_names]
    probed = dataclasses.replace(graph, nodes=list(graph.nodes))
    probes = [probed.add(op, name, keepdims=0) for name in names for op in ("ReduceMin", "ReduceMax")]
    step = onnx_step(probed.to_model(probes))

    def ranges_on(*recordings: list[Call]) -> dict[str, Range]:
        runs = [outputs[-len(probes) :] for calls in recordings for outputs in outputs_of(step, description, calls)]
        lows, highs = np.min(runs, axis=0, initial=0)[::2], np.max(runs, axis=0, initial=0)[1::2]
        return {name: Range(float(low), float(high)) for name, low, high in zip(names, lows, highs)}

    glide = full_scale_glide(_PROBE_FRAMES * description.framing.stride, description.framing.sample_rate, 150, 160)
    calls, loud, quiet, silent = (
        calls_for(description, audio, _BATCH) for audio in (samples, glide, glide * _QUIET_GAIN, glide * 0)
    )
    when_loud, when_quiet = ranges_on(loud), ranges_on(quiet)
    following = (name for name in names if when_loud[name].peak > _LEVEL_FOLLOWING_RATIO * when_quiet[name].peak)
    return Calibration(calls, ranges_on(calls, loud, silent), frozenset(following))


def weight_scales(weights: np.ndarray, axis: int) -> np.ndarray:
    """A positive scale per output channel, which lies along ``axis``."""
    peaks = np.abs(np.moveaxis(weights, axis, 0)).reshape(weights.shape[axis], -1).max(axis=1)
    # The floor keeps a dead channel's bias within the 32 bits that integer kernels hold it in.
    return (np.maximum(peaks, 1e-3 * peaks.max() or 1) / WEIGHT_LIMIT).astype(np.float32)
