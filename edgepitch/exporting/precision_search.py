"""Making each file's graph, with layers kept in FP32 until it agrees with PyTorch."""

from __future__ import annotations

import dataclasses
import functools
from typing import Collection, Iterator, NamedTuple

import numpy as np
import onnx

from edgepitch.errors import EdgepitchError
from edgepitch.exporting.precision.channel_equalisation import equalise_channels
from edgepitch.exporting.precision.calibration import BATCH, Calibration, calibrate
from edgepitch.exporting.cpu_int8.short_output_conv import unfold_short_output_convs
from edgepitch.exporting.precision.fp16 import as_on_a_gpu, convert_to_fp16
from edgepitch.exporting.cpu_int8.quantise import quantise_for_cpu
from edgepitch.exporting.precision.int8_tensorrt import insert_qdq
from edgepitch.exporting.core.ir import Graph
from edgepitch.exporting.precision.layers import layer_names, unfit_for_fp16, unfit_for_int8
from edgepitch.exporting.cpu_int8.fourier_conv import plan_blocks, use_fourier_convs
from edgepitch.exporting.cpu_int8.low_rank import plan_factors, apply_factors
from edgepitch.exporting.cpu_int8.shared_first_conv import share_first_conv
from edgepitch.exporting.cpu_int8.chunked_layer_norm import chunk_layer_norms
from edgepitch.exporting.passes.single_plane_conv import fold_channels_into_plane
from edgepitch.exporting.passes.tensorrt_lowering import compact_constants, portable_model
from edgepitch.exporting.report import Parity
from edgepitch.exporting.core.execution import Call, calls_for, onnx_step, scores_of
from edgepitch.exporting.checks.parity import Reference

#: The files that each precision gives.
FORMS = {"fp32": ("fp32",), "fp16": ("fp16",), "int8": ("int8", "int8-cpu")}
CPU_FORM = "int8-cpu"

_REWRITES = {"fp16": convert_to_fp16, "int8": insert_qdq, CPU_FORM: quantise_for_cpu}
#: Verification sees a sample of audio, so the search aims above the share that is required.
_AIMED_SHARE = 0.99
_TRIES_PAST_PASSING = 4
#: Ranking layers and looking for overflow take every so many calibration calls.
_THINNING = 8


class Attempt(NamedTuple):
    graph: Graph
    float_layers: dict[str, str]
    low_rank_layers: tuple[str, ...] = ()


class Candidate(NamedTuple):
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
    graph: Graph
    calibration: Calibration


class PrecisionSearch:
    def __init__(self, graph: Graph, reference: Reference, calibration_audio: np.ndarray) -> None:
        self._graph, self._reference, self._calibration_audio = graph, reference, calibration_audio
        self._rankings: dict[str, list[str]] = {}

    def convert(self, precision: str, form: str) -> Candidate:
        """The first candidate that passes with room to spare; else the best that passes; else the last one tried."""
        passing: list[Candidate] = []
        for attempt in self._attempts(precision, form):
            candidate = self._candidate(attempt, precision, form)
            if not candidate.faults:
                passing.append(candidate)
                if candidate.share_within >= _AIMED_SHARE or len(passing) > _TRIES_PAST_PASSING:
                    break
        return max(passing, key=lambda each: each.share_within, default=candidate)

    @functools.cached_property
    def _calls(self) -> list[Call]:
        return calls_for(self._graph.description, self._calibration_audio, BATCH)

    @functools.cached_property
    def _for_int8(self) -> Calibrated:
        graph = equalise_channels(self._graph, self._calls)
        return Calibrated(graph, calibrate(graph, self._calls))

    def _attempts(self, precision: str, form: str) -> Iterator[Attempt]:
        """From the fastest to the most exact."""
        if precision == "fp32":
            yield Attempt(fold_channels_into_plane(self._graph), {})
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
        if form == CPU_FORM:
            yield from self._with_fewer_products(source.graph, unfit)
        yield Attempt(_REWRITES[form](*source, unfit), unfit)

        if precision not in self._rankings:
            self._rankings[precision] = self._most_sensitive_first(source, precision, unfit)
        ranking, count = self._rankings[precision], 0
        while count < len(ranking) - 1:  # at least one layer must bear out the file's name
            count = min(count + 1 + count // 3, len(ranking) - 1)
            float_layers = {**unfit, **dict.fromkeys(ranking[:count], f"too sensitive for {precision.upper()}")}
            yield Attempt(_REWRITES[form](*source, float_layers), float_layers)

    def _with_fewer_products(self, graph: Graph, unfit: dict[str, str]) -> Iterator[Attempt]:
        plans = plan_blocks(graph, unfit)
        if not plans:
            return
        in_blocks = use_fourier_convs(graph, plans)
        if factors := plan_factors(in_blocks, self._calls, unfit):
            factored = tuple(node.layer for node in in_blocks.nodes if node in factors)
            yield Attempt(self._batched(apply_factors(in_blocks, factors), unfit), unfit, factored)
        yield Attempt(self._batched(in_blocks, unfit), unfit)
        while len(plans) > 1:
            plans.popitem()
            yield Attempt(self._batched(use_fourier_convs(graph, plans), unfit), unfit)

    def _batched(self, graph: Graph, unfit: Collection[str]) -> Graph:
        graph = share_first_conv(unfold_short_output_convs(graph, unfit), unfit)
        return chunk_layer_norms(quantise_for_cpu(graph, calibrate(graph, self._calls), unfit))

    def _most_sensitive_first(self, source: Calibrated, precision: str, unfit: Collection[str]) -> list[str]:
        """Convert one layer at a time, on calibration audio, and see how far the scores move where they matter."""
        description, layers, calls = self._graph.description, layer_names(self._graph), self._calls[::_THINNING]
        exact = scores_of(onnx_step(self._graph.to_model()), description, calls)
        logits, weights = exact[:, : description.bins.count], np.ones_like(exact)
        near_peak = np.tile(np.exp((logits - logits.max(axis=1, keepdims=True)) / 2), 1 + description.decoding.offsets)
        weights[:, : near_peak.shape[1]] = near_peak

        def harm(layer: str) -> float:
            graph = _REWRITES[precision](*source, set(layers) - {layer})
            step = onnx_step((as_on_a_gpu(graph) if precision == "fp16" else graph).to_model())
            error = np.sum(weights * (scores_of(step, description, calls) - exact) ** 2)
            return float(error) if np.isfinite(error) else np.inf

        return sorted((layer for layer in layers if layer not in unfit), key=harm, reverse=True)

    def _candidate(self, attempt: Attempt, precision: str, form: str) -> Candidate:
        graph, float_layers, low_rank_layers = attempt
        description = dataclasses.replace(graph.description, precision=precision, float_layers=tuple(float_layers))
        graph = dataclasses.replace(graph, description=description)
        model = compact_constants(graph).to_model() if form == CPU_FORM else portable_model(graph)
        agreements = self._reference.compare(onnx_step(model), precision)
        if precision == "fp16":
            rounded = self._reference.compare(onnx_step(as_on_a_gpu(graph).to_model()), precision)
            agreements = tuple(map(_worse, agreements, rounded))
        return Candidate(model, float_layers, low_rank_layers, agreements)


def _worse(*agreements: Parity) -> Parity:
    return max(agreements, key=lambda result: (result.fault is not None, result.score_error))
