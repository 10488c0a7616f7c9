"""Making each file's graph, with layers kept in FP32 until it agrees with its network."""

from __future__ import annotations

import dataclasses
import functools
from typing import Collection, Iterator, NamedTuple

import numpy as np
import onnx

from edgepitch.errors import EdgepitchError
from edgepitch.exporting import pass_lists
from edgepitch.exporting.checks.parity import Reference
from edgepitch.exporting.core.execution import batch_for, onnx_step, scores_of
from edgepitch.exporting.core.ir import Graph
from edgepitch.exporting.core.pass_runner import run_passes
from edgepitch.exporting.cpu_int8.fourier_conv import plan_blocks
from edgepitch.exporting.precision.calibration import BATCH, Calibration, calibrate
from edgepitch.exporting.precision.fp16 import as_on_a_gpu, convert_to_fp16
from edgepitch.exporting.precision.int8_tensorrt import insert_qdq
from edgepitch.exporting.precision.layers import layer_names, unfit_for_fp16, unfit_for_int8
from edgepitch.exporting.report import Parity
from edgepitch.inference.plain import Call, calls_for
from edgepitch.model_files.names import CPU_INT8

#: The files that each precision gives.
FORMS = {"fp32": ("fp32",), "fp16": ("fp16",), "int8": ("int8", CPU_INT8)}

_PASSES = {"fp16": pass_lists.fp16, "int8": pass_lists.int8, CPU_INT8: pass_lists.int8_cpu}
_CONVERSIONS = {"fp16": convert_to_fp16, "int8": insert_qdq}
#: Verification sees a sample of audio, so the search aims above the share that is required.
_AIMED_SHARE = 0.99
_TRIES_PAST_PASSING = 4
#: Ranking layers and looking for overflow take every so many calibration calls.
_THINNING = 8


class Attempt(NamedTuple):
    """A converted graph, and the layers that it leaves in FP32, each with its reason."""

    graph: Graph
    float_layers: dict[str, str]


class Candidate(NamedTuple):
    graph: Graph
    model: onnx.ModelProto
    float_layers: dict[str, str]
    low_rank_layers: tuple[str, ...]
    agreements: tuple[Parity, ...]

    @property
    def faults(self) -> list[str]:
        return [f"{result.fault} ({result.audio})" for result in self.agreements if result.fault]

    @property
    def share_within(self) -> float:
        """Of all the confident frames that were judged by their pitch."""
        judged = [(result.within, result.confident_frames) for result in self.agreements if result.within is not None]
        return sum(share * count for share, count in judged) / sum(count for _, count in judged) if judged else 1


class Calibrated(NamedTuple):
    """A graph with its ranges."""

    graph: Graph
    calibration: Calibration


class PrecisionSearch:
    """Makes the files of one export, which share their calibration. ``low_rank`` allows the one lossy pass."""

    def __init__(
        self, graph: Graph, reference: Reference, calibration_audio: np.ndarray, *, low_rank: bool = True
    ) -> None:
        self._graph, self._reference, self._calibration_audio = graph, reference, calibration_audio
        self._low_rank = low_rank
        self._rankings: dict[str, list[str]] = {}

    def convert(self, precision: str, form: str) -> Candidate:
        """The first candidate that passes with room to spare; else the best that passes; else the last one tried."""
        passing: list[Candidate] = []
        for attempt in self._attempts(precision, form):
            candidate = self._candidate(attempt, precision)
            if not candidate.faults:
                passing.append(candidate)
                if candidate.share_within >= _AIMED_SHARE or len(passing) > _TRIES_PAST_PASSING:
                    break
        return max(passing, key=lambda each: each.share_within, default=candidate)

    @functools.cached_property
    def _calls(self) -> list[Call]:
        return calls_for(self._graph.description, self._calibration_audio, batch_for(self._graph.description, BATCH))

    @functools.cached_property
    def _for_int8(self) -> Calibrated:
        graph = run_passes(self._graph, pass_lists.before_int8(self._calls))
        return Calibrated(graph, calibrate(graph, self._calls))

    def _attempts(self, precision: str, form: str) -> Iterator[Attempt]:
        """From the fastest to the most exact."""
        if precision == "fp32":
            yield Attempt(run_passes(self._graph, pass_lists.FP32), {})
            return
        if precision == "fp16":
            source = Calibrated(self._graph, calibrate(self._graph, self._calls[::_THINNING]))
            unfit = unfit_for_fp16(*source)
        else:
            source = self._for_int8
            unfit = unfit_for_int8(*source)
        if unfit.keys() >= set(layer_names(source.graph)):
            reasons = "; ".join(f"{layer}: {reason}" for layer, reason in unfit.items())
            raise EdgepitchError(f"No layer can run in {precision.upper()} ({reasons}). Leave it out of --precision.")
        if form == CPU_INT8:
            yield from self._with_fewer_products(source.graph, unfit)
        yield Attempt(run_passes(source.graph, _PASSES[form](source.calibration, unfit)), unfit)

        if precision not in self._rankings:
            self._rankings[precision] = self._most_sensitive_first(source, precision, unfit)
        ranking, count = self._rankings[precision], 0
        while count < len(ranking) - 1:  # at least one layer must bear out the file's name
            count = min(count + 1 + count // 3, len(ranking) - 1)
            float_layers = {**unfit, **dict.fromkeys(ranking[:count], f"too sensitive for {precision.upper()}")}
            yield Attempt(run_passes(source.graph, _PASSES[form](source.calibration, float_layers)), float_layers)

    def _with_fewer_products(self, graph: Graph, unfit: dict[str, str]) -> Iterator[Attempt]:
        def rewritten(low_rank: bool) -> Graph:
            return run_passes(graph, pass_lists.int8_cpu_long_kernels(plans, self._calls, unfit, low_rank=low_rank))

        plans = plan_blocks(graph, unfit)
        if plans and self._low_rank:
            yield Attempt(fastest := rewritten(low_rank=True), unfit)
            if not fastest.low_rank_layers:  # the next attempt would be the same
                plans.popitem()
        while plans:
            yield Attempt(rewritten(low_rank=False), unfit)
            plans.popitem()

    def _most_sensitive_first(self, source: Calibrated, precision: str, unfit: Collection[str]) -> list[str]:
        """Convert one layer at a time, on calibration audio, and see how far the scores move where they matter."""
        description, layers, calls = self._graph.description, layer_names(self._graph), self._calls[::_THINNING]
        exact = scores_of(onnx_step(self._graph.to_model()), description, calls)
        logits, weights = exact[:, : description.bins.count], np.ones_like(exact)
        near_peak = np.tile(np.exp((logits - logits.max(axis=1, keepdims=True)) / 2), 1 + description.decoding.offsets)
        weights[:, : near_peak.shape[1]] = near_peak

        def harm(layer: str) -> float:
            graph = _CONVERSIONS[precision](*source, set(layers) - {layer}).tidy()
            step = onnx_step((as_on_a_gpu(graph) if precision == "fp16" else graph).to_model())
            error = np.sum(weights * (scores_of(step, description, calls) - exact) ** 2)
            return float(error) if np.isfinite(error) else np.inf

        return sorted((layer for layer in layers if layer not in unfit), key=harm, reverse=True)

    def _candidate(self, attempt: Attempt, precision: str) -> Candidate:
        graph, float_layers = attempt
        description = dataclasses.replace(graph.description, precision=precision, float_layers=tuple(float_layers))
        graph = dataclasses.replace(graph, description=description)
        model = graph.to_model()
        agreements = self._reference.compare(onnx_step(model), precision)
        if precision == "fp16":
            rounded = self._reference.compare(onnx_step(as_on_a_gpu(graph).to_model()), precision)
            agreements = tuple(map(_worse, agreements, rounded))
        return Candidate(graph, model, float_layers, graph.low_rank_layers, agreements)


def _worse(*agreements: Parity) -> Parity:
    return max(agreements, key=lambda result: (result.fault is not None, result.score_error))
