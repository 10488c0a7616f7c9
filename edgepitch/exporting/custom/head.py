"""From what a user's network returns to the scores that every edgepitch model gives.

Probabilities become logits again. A pitch in hertz becomes a peak on a grid of semitones, with the exact remainder as
that bin's offset. So one decoder, with its pitch range and its Viterbi path, serves all three kinds of output.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from edgepitch.description import Bins, Decoding
from edgepitch.errors import EdgepitchError, unknown
from edgepitch.exporting.core.ir import Graph
from edgepitch.exporting.custom.spec import Spec

SEMITONES = Bins(109, 16.0, 100.0)

#: Float32 tells little about a probability nearer than this to 0 or 1.
_LEAST = 1e-6
_LOGIT_LIMIT = math.log((1 - _LEAST) / _LEAST)
_PEAK_HEIGHT = 8.0
_RADIUS_CENTS = 80
_SLACK = 1e-3
_REARRANGING = frozenset({"Identity", "Reshape", "Squeeze", "Unsqueeze", "Flatten", "Transpose", "Slice", "Gather"})


class Columns(NamedTuple):
    """Part of one output's rows."""

    output: str
    start: int
    stop: int

    def of(self, rows: dict[str, np.ndarray]) -> np.ndarray:
        return rows[self.output][:, self.start : self.stop]


@dataclass(frozen=True)
class Head:
    """``scores`` and ``add_to`` do the same, to arrays and in a graph. The export's own check holds them equal."""

    #: The spec's ``output``.
    kind: str
    pitch: Columns
    confidence: Columns | None
    confidence_is_logit: bool
    bins: Bins
    decoding: Decoding
    #: A class that stands for "no pitch", from which the confidence follows if there is no other.
    unvoiced: Columns | None = None

    def scores(self, rows: dict[str, np.ndarray]) -> np.ndarray:
        """Float32 ``[frames, score_width]``."""
        values = self.pitch.of(rows).astype(float)
        voicing = self.confidence.of(rows).astype(float) if self.confidence else None
        if voicing is not None and not self.confidence_is_logit:
            voicing = _logit(voicing)
        if self.kind == "hertz":
            sounding = values > 0
            distances = self.bins.position(np.where(sounding, values, 1).clip(*self._hz_range)) - np.arange(
                self.bins.count
            )
            voicing = np.where(sounding, _LOGIT_LIMIT if voicing is None else voicing, -_LOGIT_LIMIT)
            values = np.hstack((-np.abs(distances).clip(0, _PEAK_HEIGHT), distances.clip(-1, 1)))
        elif self.kind == "probabilities":
            values = _logit(values) if self.decoding.activation == "sigmoid" else np.log(values.clip(_LEAST))
        if self.unvoiced and self.kind == "probabilities":
            voicing = -_logit(self.unvoiced.of(rows).astype(float))
        elif self.unvoiced:
            voicing = np.logaddexp.reduce(values, axis=1, keepdims=True) - self.unvoiced.of(rows)
        return (values if voicing is None else np.hstack((values, voicing))).astype(np.float32)

    def add_to(self, graph: Graph, rows: dict[str, str]) -> str:
        """Append the same to a graph, and return the tensor of the scores."""
        emit = graph.emitter()
        values, voicing = (part and graph.slice(rows[part[0]], 1, *part[1:]) for part in (self.pitch, self.confidence))
        assert values
        if voicing and not self.confidence_is_logit:
            voicing = _add_logit(graph, voicing)
        parts = [values]
        if self.kind == "hertz":
            sounding = emit("Greater", values, 0.0)
            ratio = emit("Div", emit("Clip", emit("Where", sounding, values, 1.0), *self._hz_range), self.bins.first_hz)
            position = emit("Mul", emit("Log", ratio), 1200 / self.bins.cents / math.log(2))
            distances = emit("Sub", position, np.arange(self.bins.count, dtype=np.float32))
            voicing = emit("Where", sounding, voicing or _LOGIT_LIMIT, -_LOGIT_LIMIT)
            parts = [emit("Neg", emit("Min", emit("Abs", distances), _PEAK_HEIGHT)), emit("Clip", distances, -1.0, 1.0)]
        elif self.kind == "probabilities" and self.decoding.activation == "sigmoid":
            parts = [_add_logit(graph, values)]
        elif self.kind == "probabilities":
            parts = [emit("Log", emit("Max", values, _LEAST))]
        if self.unvoiced:
            unvoiced = graph.slice(rows[self.unvoiced.output], 1, *self.unvoiced[1:])
            if self.kind == "probabilities":
                voicing = emit("Neg", _add_logit(graph, unvoiced))
            else:  # each bin lies below their sum by its own log probability
                total = emit("ReduceMax", emit("Sub", values, emit("LogSoftmax", values, axis=1)), axes=[1])
                voicing = emit("Sub", total, unvoiced)
        return emit("Concat", *parts, voicing, axis=1) if voicing else parts[0]

    @property
    def _hz_range(self) -> tuple[float, float]:
        return self.bins.first_hz, float(self.bins.hz(self.bins.count - 1))


def find_head(name: str, spec: Spec, on_tones: dict[str, np.ndarray], on_noise: dict[str, np.ndarray]) -> Head:
    """From a network's rows on pitched audio and on noise, tell which output is which and how to decode them."""
    for output in spec.outputs:
        if output not in on_tones:
            raise unknown(f"output of {name} with a row for each frame,", output, on_tones)
    rows = {output: np.vstack((on_tones[output], on_noise[output])) for output in spec.outputs or on_tones}
    if spec.output == "hertz":
        return _hertz_head(name, spec, rows)
    wide = [Columns(output, 0, values.shape[1]) for output, values in rows.items() if values.shape[1] > 2]
    if not wide:
        raise EdgepitchError(
            f'{name} returns {_widths(rows)}, and no bins. If that is its pitch, set output = "hertz".'
        )
    pitch, others = wide[0], [Columns(output, 0, 1) for output, values in rows.items() if values.shape[1] == 1]
    values = pitch.of(rows)
    span = f"The scores of {name} run from {np.nanmin(values):.3g} to {np.nanmax(values):.3g}"
    if spec.output == "probabilities" and not _are_probabilities(values):
        raise EdgepitchError(f'{span}, so they are not probabilities. Set output = "logits".')
    if spec.output == "logits" and spec.activation == "auto" and _are_probabilities(values):
        raise EdgepitchError(f'{span}. Set output = "probabilities", or if they really are logits, set activation.')
    # A second value for each frame could be anything, such as loudness, so it counts only if it looks the part.
    confidence = next((each for each in others if spec.outputs or _are_probabilities(each.of(rows))), None)
    activation = spec.activation
    if activation == "auto":
        activation = _activation(spec.output, pitch.of(on_tones), pitch.of(on_noise))
    unvoiced = None
    if spec.unvoiced_bin:
        at = 0 if spec.unvoiced_bin == "first" else pitch.stop - 1
        unvoiced = None if confidence and spec.outputs else Columns(pitch.output, at, at + 1)
        pitch, confidence = pitch._replace(start=int(at == 0), stop=at or pitch.stop), None if unvoiced else confidence
    bins = Bins(pitch.stop - pitch.start, spec.first_hz or 0, spec.cents or 0)
    radius = min(256, max(1, round(_RADIUS_CENTS / bins.cents))) if spec.radius is None else spec.radius
    rule = "head" if confidence or unvoiced else "peak" if activation == "sigmoid" else "entropy"
    is_logit = bool(confidence and not _are_probabilities(confidence.of(rows)))
    return Head(spec.output, pitch, confidence, is_logit, bins, Decoding(activation, radius, rule, 0.5), unvoiced)


def _hertz_head(name: str, spec: Spec, rows: dict[str, np.ndarray]) -> Head:
    narrow = {output: values.shape[1] for output, values in rows.items() if values.shape[1] <= 2}
    columns = [Columns(output, index, index + 1) for output, width in narrow.items() for index in range(width)]
    pitch = next((each for each in columns if spec.outputs or not _are_probabilities(each.of(rows))), None)
    if pitch is None:
        raise EdgepitchError(
            f"{name} returns {_widths(rows)}, and none of it looks like hertz. Return pitch and confidence as two "
            '[frames], or set output to "logits" or "probabilities".'
        )
    others = [each for each in columns if each != pitch]
    confidence = next((each for each in others if spec.outputs or _are_probabilities(each.of(rows))), None)
    if others and not confidence:
        raise EdgepitchError(
            f"Beside its pitch, {name} returns nothing between 0 and 1. If its confidence is a logit, name the two in "
            f'the spec, as in outputs = ["{pitch.output}", "{others[0].output}"].'
        )
    is_logit = bool(confidence and not _are_probabilities(confidence.of(rows)))
    return Head("hertz", pitch, confidence, is_logit, SEMITONES, Decoding("softmax", 0, "head", 0.5, offsets=True))


def _activation(kind: str, on_tones: np.ndarray, on_noise: np.ndarray) -> str:
    """Bins that were trained one by one show it: most are off, and the best is on only where there is a pitch."""
    if kind == "probabilities":
        return "softmax" if np.allclose(on_tones.sum(axis=1), 1, atol=_SLACK) else "sigmoid"
    peak_on_tones, peak_on_noise = (np.median(logits.max(axis=1)) for logits in (on_tones, on_noise))
    return "sigmoid" if max(peak_on_noise, np.median(on_tones)) < 0 < peak_on_tones else "softmax"


def _are_probabilities(values: np.ndarray) -> bool:
    return not ((values < -_SLACK) | (values > 1 + _SLACK)).any()


def _widths(rows: dict[str, np.ndarray]) -> str:
    return " and ".join(f"[frames, {values.shape[1]}]" for values in rows.values())


def _logit(probabilities: np.ndarray) -> np.ndarray:
    inside = probabilities.clip(_LEAST, 1 - _LEAST)
    return np.log(inside / (1 - inside))


def _add_logit(graph: Graph, probabilities: str) -> str:
    emit = graph.emitter()
    if logits := _before_sigmoid(graph, probabilities):
        return emit("Clip", logits, -_LOGIT_LIMIT, _LOGIT_LIMIT)
    inside = emit("Clip", probabilities, _LEAST, 1 - _LEAST)
    return emit("Log", emit("Div", inside, emit("Sub", 1.0, inside)))


def _before_sigmoid(graph: Graph, name: str) -> str | None:
    """The tensor as it would be without a last sigmoid, whose rounding a logarithm would magnify."""
    node = graph.producers().get(name)
    if node and node.op == "Sigmoid":
        return node.inputs[0]
    if not (node and node.op in _REARRANGING and (logits := _before_sigmoid(graph, node.inputs[0]))):
        return None
    graph.nodes.append(dataclasses.replace(node, inputs=[logits, *node.inputs[1:]], outputs=[graph.name()]))
    return graph.nodes[-1].output
