"""Comparing a GPU back end with ONNX Runtime on the CPU, in cents."""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import Any, Iterable, Iterator, NamedTuple

import numpy as np

from edgepitch.description import ModelDescription
from edgepitch.engines.cache import Agreement
from edgepitch.errors import EdgepitchError
from edgepitch.inference.decoding import Decoder, Estimates
from edgepitch.inference.pipeline import Pipeline
from edgepitch.runtime.backend import Backend
from edgepitch.runtime.cpu.onnx_runtime import OnnxRuntimeBackend
from edgepitch.runtime.cpu.standalone import OnnxStandalone
from edgepitch.runtime.gpu.profiles import CallSizes
from edgepitch.runtime.standalone import StreamSession
from edgepitch.synthesis import harmonic_tone, varied_audio
from edgepitch.units import cents_between

#: Room for kernels that round in another order, and far below what an overflow or a wrong scale does.
LIMITS = {"fp32": Agreement(1.0, 0.01), "fp16": Agreement(5.0, 0.05), "int8": Agreement(20.0, 0.2)}
#: Two bins whose logits differ by less than this share of the peak's height are tied, and either may win.
_TIES = {"fp32": 0.05, "fp16": 0.05, "int8": 0.2}


def verify(backend: Backend, model: Path) -> Agreement:
    """Raise unless the back end agrees with the same graph on the CPU, on every test signal."""
    with contextlib.closing(_Reference(model, batch=backend.batch)) as reference:
        trials = (
            _Trial(name, _scores(backend, blocks), _scores(reference, blocks), not np.any(blocks))
            for name, blocks in _signals(backend.description)
        )
        return _judged(backend.description, trials)


def verify_standalone(session: StreamSession, model: Path, sizes: CallSizes) -> Agreement:
    """The same for a standalone file. The session has the most streams that ``sizes`` allows, and gives scores.

    The streams take the test signals in turn. The first and the last few are judged, and so is the graph's decoder.
    """
    reference = OnnxStandalone(model, 1)
    description, block, streams = reference.description, reference.timing.block, sizes.most_streams
    signals = {name: np.concatenate(blocks) for name, blocks in _signals(description)}
    del signals["live frames"]  # here, all of them start with single blocks
    length = max(2 * description.framing.sample_rate // block, 4) * block
    audio = np.stack([np.resize(signal, length) for signal in signals.values()]).astype(np.float32)
    cuts = [block, *range(2 * block, length, sizes.longest)]
    expected = _steps(reference.session(len(audio), scores=True), audio, cuts, slice(None))

    def trials() -> Iterator[_Trial]:
        judged = np.unique(np.r_[: len(audio), -len(audio) : 0] % streams)
        for first in range(0, len(audio), streams):
            rows = (first + np.arange(streams)) % len(audio)
            for stream in range(streams if first else 0):
                session.set_state(stream, np.zeros(reference.state_size, np.float32))
            for row, frequency, confidence, scores in zip(rows[judged], *_steps(session, audio[rows], cuts, judged)):
                name, pitch = [*signals][row], Estimates(frequency, confidence)
                yield _Trial(name, scores, expected[-1][row], not audio[row].any(), pitch)

    return _judged(description, trials())


class _Trial(NamedTuple):
    signal: str
    scores: np.ndarray
    expected: np.ndarray
    is_silent: bool
    #: What the graph's own decoder made of the scores, if it has one.
    decoded: Estimates | None = None


def _judged(description: ModelDescription, trials: Iterable[_Trial]) -> Agreement:
    limit, worst = LIMITS[description.precision], Agreement(0.0, 0.0)
    for trial in trials:
        if not all(np.isfinite(output).all() for output in (trial.scores, *(trial.decoded or ()))):
            raise _rejected(description, f"gives infinity or NaN on {trial.signal}")
        found = compare(description, trial.scores, trial.expected)
        if trial.is_silent:  # silence has no pitch to agree on, and rounding alone decides the guess
            found = Agreement(0.0, found.confidence)
        if not (found.cents <= limit.cents and found.confidence <= limit.confidence):
            raise _rejected(
                description,
                f"differs from ONNX Runtime on {trial.signal} by {found.cents:.1f} cents and {found.confidence:.3f} "
                f"in confidence (the limits are {limit.cents:g} and {limit.confidence:g})",
            )
        if trial.decoded and not trial.is_silent and not _decodes(description, trial.scores, trial.decoded):
            raise _rejected(description, f"decodes its own scores wrongly on {trial.signal}")
        worst = Agreement(max(worst.cents, found.cents), max(worst.confidence, found.confidence))
    return worst


def _decodes(description: ModelDescription, scores: np.ndarray, decoded: Estimates) -> bool:
    """The decoder is FP32 in every file. Equal scores, which FP16 and INT8 give, may rightly go either way."""
    expected, limit = Decoder(description)(scores), LIMITS["fp32"]
    cents = np.abs(cents_between(decoded.frequency, expected.frequency))
    confidence = np.abs(decoded.confidence - expected.confidence)
    return bool(np.percentile(cents, 75) <= limit.cents and confidence.max() <= limit.confidence)


def _steps(session: StreamSession, audio: np.ndarray, cuts: list[int], kept: Any) -> list[np.ndarray]:
    """Frequency, confidence and scores of the ``kept`` streams."""
    steps = [[np.asarray(output)[kept] for output in step] for step in session.run_all(np.split(audio, cuts, axis=1))]
    return [np.concatenate(parts, axis=1) for parts in zip(*steps)]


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
