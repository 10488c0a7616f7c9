"""Making each file's graph, with layers kept in FP32 until it agrees with PyTorch."""

from __future__ import annotations

import dataclasses
import functools
from typing import Collection, Iterator, NamedTuple

import numpy as np
import onnx

from edgepitch.exporting.calibration import Calibration, calibrate
from edgepitch.exporting.fp16 import as_on_a_gpu, fp16_graph
from edgepitch.exporting.int8_cpu import cpu_graph
from edgepitch.exporting.int8_tensorrt import qdq_graph
from edgepitch.exporting.ir import Graph
from edgepitch.exporting.layers import layer_names, unfit_for_fp16, unfit_for_int8
from edgepitch.exporting.portable import compacted, portable_model
from edgepitch.exporting.report import Agreement
from edgepitch.exporting.running import onnx_step, scores_of
from edgepitch.exporting.verification import Reference

#: The files that each precision gives.
FORMS = {"fp32": ("fp32",), "fp16": ("fp16",), "int8": ("int8", "int8-cpu")}
CPU_FORM = "int8-cpu"

_REWRITES = {"fp16": fp16_graph, "int8": qdq_graph, CPU_FORM: cpu_graph}
_RANKING_SHARE = 0.125


class Candidate(NamedTuple):
    model: onnx.ModelProto
    float_layers: dict[str, str]
    agreements: tuple[Agreement, ...]

    @property
    def faults(self) -> list[str]:
        return [f"{result.fault} ({result.audio})" for result in self.agreements if result.fault]


class Converter:
    def __init__(self, graph: Graph, reference: Reference, calibration_audio: np.ndarray) -> None:
        self._graph, self._reference, self._calibration_audio = graph, reference, calibration_audio
        self._rankings: dict[str, list[str]] = {}

    def convert(self, precision: str, form: str) -> Candidate:
        """The first candidate without faults, or else the last one tried."""
        for float_layers in self._float_layer_choices(precision):
            candidate = self._candidate(precision, form, float_layers)
            if not candidate.faults:
                break
        return candidate

    @functools.cached_property
    def _calibration(self) -> Calibration:
        return calibrate(self._graph, self._calibration_audio)

    def _float_layer_choices(self, precision: str) -> Iterator[dict[str, str]]:
        if precision == "fp32":
            yield {}
            return
        unfit = (unfit_for_fp16 if precision == "fp16" else unfit_for_int8)(self._graph, self._calibration)
        yield unfit
        if precision not in self._rankings:
            self._rankings[precision] = self._most_sensitive_first(precision, unfit)
        ranking, count = self._rankings[precision], 0
        while count < len(ranking) - 1:  # at least one layer must bear out the file's name
            count = min(count + 1 + count // 3, len(ranking) - 1)
            yield {**unfit, **dict.fromkeys(ranking[:count], f"it is too sensitive for {precision.upper()}")}

    def _most_sensitive_first(self, precision: str, unfit: Collection[str]) -> list[str]:
        """Convert one layer at a time, on calibration audio, and see how far the scores move where they matter."""
        description, layers = self._graph.description, layer_names(self._graph)
        calls = self._calibration.calls[:: round(1 / _RANKING_SHARE)]
        exact = scores_of(onnx_step(self._graph.to_model()), description, calls)
        logits, weights = exact[:, : description.bins.count], np.ones_like(exact)
        near_peak = np.tile(np.exp((logits - logits.max(axis=1, keepdims=True)) / 2), 1 + description.decoding.offsets)
        weights[:, : near_peak.shape[1]] = near_peak

        def harm(layer: str) -> float:
            graph = self._rewritten(precision, set(layers) - {layer})
            step = onnx_step((as_on_a_gpu(graph) if precision == "fp16" else graph).to_model())
            error = np.sum(weights * (scores_of(step, description, calls) - exact) ** 2)
            return float(error) if np.isfinite(error) else np.inf

        return sorted((layer for layer in layers if layer not in unfit), key=harm, reverse=True)

    def _rewritten(self, form: str, float_layers: Collection[str]) -> Graph:
        return self._graph if form == "fp32" else _REWRITES[form](self._graph, self._calibration, float_layers)

    def _candidate(self, precision: str, form: str, float_layers: dict[str, str]) -> Candidate:
        graph = self._rewritten(form, float_layers)
        description = dataclasses.replace(graph.description, precision=precision, float_layers=tuple(float_layers))
        graph = dataclasses.replace(graph, description=description)
        model = compacted(graph).to_model() if form == CPU_FORM else portable_model(graph)
        agreements = self._reference.compare(onnx_step(model), precision)
        if precision == "fp16":
            rounded = self._reference.compare(onnx_step(as_on_a_gpu(graph).to_model()), precision)
            agreements = tuple(map(_worse, agreements, rounded))
        return Candidate(model, float_layers, agreements)


def _worse(*agreements: Agreement) -> Agreement:
    return max(agreements, key=lambda result: (result.fault is not None, result.score_error))
