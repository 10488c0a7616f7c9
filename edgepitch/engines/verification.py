"""Comparing a GPU back end with ONNX Runtime on the CPU, in cents."""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import Iterator

import numpy as np

from edgepitch.description import ModelDescription
from edgepitch.engines.cache import Agreement
from edgepitch.errors import EdgepitchError
from edgepitch.inference.decoding import Decoder, Estimates
from edgepitch.inference.pipeline import Pipeline
from edgepitch.runtime.backend import Backend
from edgepitch.runtime.cpu.onnx_runtime import OnnxRuntimeBackend
from edgepitch.synthesis import harmonic_tone, varied_audio
from edgepitch.units import cents_between

#: Room for kernels that round in another order, and far below what an overflow or a wrong scale does.
LIMITS = {"fp32": Agreement(1.0, 0.01), "fp16": Agreement(5.0, 0.05), "int8": Agreement(20.0, 0.2)}
#: Two bins whose logits differ by less than this share of the peak's height are tied, and either may win.
_TIES = {"fp32": 0.05, "fp16": 0.05, "int8": 0.2}


def verify(backend: Backend, model: Path) -> Agreement:
    """Raise unless the back end agrees with the same graph on the CPU, on every test signal."""
    description = backend.description
    limit, worst = LIMITS[description.precision], Agreement(0.0, 0.0)
    with contextlib.closing(_Reference(model, batch=backend.batch)) as reference:
        for name, blocks in _signals(description):
            scores = _scores(backend, blocks)
            if not np.isfinite(scores).all():
                raise _rejected(description, f"gives infinity or NaN on {name}")
            found = compare(description, scores, _scores(reference, blocks))
            if not np.any(blocks):  # silence has no pitch to agree on, and rounding alone decides the guess
                found = Agreement(0.0, found.confidence)
            if not (found.cents <= limit.cents and found.confidence <= limit.confidence):
                raise _rejected(
                    description,
                    f"differs from ONNX Runtime on {name} by {found.cents:.1f} cents and {found.confidence:.3f} in "
                    f"confidence (the limits are {limit.cents:g} and {limit.confidence:g})",
                )
            worst = Agreement(max(worst.cents, found.cents), max(worst.confidence, found.confidence))
    return worst


def compare(description: ModelDescription, scores: np.ndarray, reference: np.ndarray) -> Agreement:
    """Pitch is judged where the reference is voiced, or everywhere if it never is."""
    decoder, rows = Decoder(description), np.arange(len(scores))
    logits = reference[:, : description.bins.count]
    chosen, best = scores[:, : description.bins.count].argmax(axis=1), logits.argmax(axis=1)
    peak = logits[rows, best]
    tied = peak - logits[rows, chosen] <= _TIES[description.precision] * (peak - np.median(logits, axis=1))
    found, expected = decoder.around(scores, np.where(tied, best, chosen)), decoder.around(reference, best)
    cents = np.abs(cents_between(found.frequency, expected.frequency))
    voiced = expected.confidence >= description.decoding.threshold
    judged = cents[voiced] if voiced.any() else cents
    return Agreement(*(float(np.percentile(gap, 95)) for gap in (judged, abs(found.confidence - expected.confidence))))


def _signals(description: ModelDescription) -> Iterator[tuple[str, list[np.ndarray]]]:
    """Silence and full scale are where FP16 underflows and overflows; short blocks take the live profile."""
    rate, stride = description.framing.sample_rate, description.framing.stride
    glide = harmonic_tone(np.geomspace(110, 440, rate), rate, 1 / np.arange(1, 9))
    yield "voices and instruments", [varied_audio(4.0, rate, 0).samples]
    yield "live frames", [0.1 * glide[start : start + stride] for start in range(0, 40 * stride, stride)]
    yield "silence", [np.zeros(rate // 2, np.float32)]
    yield "a full-scale tone", [glide / np.abs(glide).max()]


class _Reference(OnnxRuntimeBackend):
    def _graph_file(self, path: Path) -> Path:
        return path  # the very graph, and not the form of INT8 that was made for the CPU


class _Recorder(Decoder):
    def __init__(self, description: ModelDescription) -> None:
        super().__init__(description)
        self.scores: list[np.ndarray] = []

    def __call__(self, scores: np.ndarray) -> Estimates:
        self.scores.append(scores)
        return super().__call__(np.zeros_like(scores))  # the real ones may not be finite


def _scores(backend: Backend, blocks: list[np.ndarray]) -> np.ndarray:
    recorder = _Recorder(backend.description)
    pipeline = Pipeline(backend, recorder)
    list(pipeline.feed(blocks))
    list(pipeline.finish())
    return np.concatenate(recorder.scores)


def _rejected(description: ModelDescription, fault: str) -> EdgepitchError:
    remedy = "Run the model on the CPU" if description.precision == "fp32" else "Use the model's FP32 file"
    return EdgepitchError(f"The {description.precision.upper()} engine {fault}, so it was discarded. {remedy} instead.")
