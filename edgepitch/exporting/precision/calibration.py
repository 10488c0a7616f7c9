"""The values that each tensor takes on audio."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Callable, NamedTuple, Sequence

import numpy as np

from edgepitch.exporting.core.execution import onnx_step, probes_of
from edgepitch.exporting.core.ir import Graph
from edgepitch.exporting.core.sample_audio import full_scale_glide
from edgepitch.inference.plain import Call, calls_for

#: Small calls keep a large network's maps within memory.
BATCH = 32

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
    """The range of each float tensor that a graph computes."""

    ranges: dict[str, Range]
    #: Tensors that shrink with the recording's level, which no fixed scale can serve.
    level_following: frozenset[str]


def calibrate(graph: Graph, calls: Sequence[Call]) -> Calibration:
    """Observe the graph on these calls, and on silence and a full-scale tone."""
    description = graph.description
    names = [name for name in graph.shapes if name not in graph.constants and name not in description.output_names]
    probed = dataclasses.replace(graph, nodes=list(graph.nodes))
    probes = [probed.add(op, name, keepdims=0) for op in ("ReduceMin", "ReduceMax") for name in names]
    observe = _observer(probed, probes)

    glide = full_scale_glide(_PROBE_FRAMES * description.framing.stride, description.framing.sample_rate, 150, 160)
    loud, quiet, silent = (observe(calls_for(description, glide * gain, BATCH)) for gain in (1, _QUIET_GAIN, 0))
    usual = observe(calls)

    def ranges(*observed: list[np.ndarray]) -> dict[str, Range]:
        values = [np.concatenate(runs) for runs in zip(*observed)]
        extremes = zip(names, values, values[len(names) :])
        return {name: Range(float(lows.min(initial=0)), float(highs.max(initial=0))) for name, lows, highs in extremes}

    when_loud, when_quiet = ranges(loud), ranges(quiet)
    following = (name for name in names if when_loud[name].peak > _LEVEL_FOLLOWING_RATIO * when_quiet[name].peak)
    return Calibration(ranges(usual, loud, silent), frozenset(following))


def channel_peaks(graph: Graph, names: Sequence[str], calls: Sequence[Call]) -> dict[str, np.ndarray]:
    """The largest magnitude in each channel of these maps."""
    if not names:
        return {}
    probed = dataclasses.replace(graph, nodes=list(graph.nodes))
    probes = [probed.add("ReduceMax", probed.add("Abs", name), axes=[0, 2, 3], keepdims=0) for name in names]
    return {name: peaks.max(axis=0) for name, peaks in zip(names, _observer(probed, probes)(calls))}


def _observer(graph: Graph, probes: list[str]) -> Callable[[Sequence[Call]], list[np.ndarray]]:
    """A function from a recording to each probe's values, with a row for each call."""
    step = onnx_step(graph.to_model(probes))

    def observe(calls: Sequence[Call]) -> list[np.ndarray]:
        return [np.stack(values) for values in probes_of(step, graph.description, calls, len(probes))]

    return observe
