"""Comparing a GPU's session with ONNX Runtime on the CPU, in cents."""

from __future__ import annotations

import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Callable, Iterable, Iterator, NamedTuple

import numpy as np

from edgepitch.description import SCORES, ModelDescription
from edgepitch.errors import EdgepitchError
from edgepitch.inference.decoding import Decoder, Estimates
from edgepitch.inference.plain import Call, calls_for
from edgepitch.inference.profiles import Profile
from edgepitch.inference.runner import Runner, Session
from edgepitch.model_files.signatures import Plain, Timing
from edgepitch.synthesis import harmonic_tone, varied_audio
from edgepitch.units import CENTS_ALLOWED, cents_between


@dataclass(frozen=True)
class Agreement:
    """How far an engine lies from ONNX Runtime on the same file: 95th percentiles, on the worst test signal."""

    cents: float
    confidence: float


#: Room for kernels that round in another order, and far below what an overflow or a wrong scale does.
LIMITS = {precision: Agreement(cents, cents / 100) for precision, cents in CENTS_ALLOWED.items()}
#: Two bins whose logits differ by less than this share of the peak's height are tied, and either may win.
_TIES = {"fp32": 0.05, "fp16": 0.05, "int8": 0.2}
_MOST_CALLS = 100


def verify(new_session: Callable[[int], Session], model: bytes, profile: Profile) -> Agreement:
    """Raise unless sessions of so many streams, which give scores, agree with the same graph on every test signal."""
    from edgepitch.backends.ort.cpu import CpuRunner  # the one reference for every runtime

    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "reference.onnx")).write_bytes(model)
        reference = CpuRunner(path)
    trials = _plain_trials if isinstance(reference.signature, Plain) else _standalone_trials
    return _judged(reference.signature.description, trials(new_session, reference, profile))


def _plain_trials(new_session: Callable[[int], Session], reference: Runner, profile: Profile) -> Iterator[_Trial]:
    description, context = reference.signature.description, reference.signature.description.context
    batch = profile.greatest[0] - context.past - context.future - context.multiple + 1
    signals = [(name, samples, batch) for name, samples in _signals(description).items()]
    signals.append(("live frames", 0.1 * signals[-1][1][: 40 * description.framing.stride], 1))
    for name, samples, batch in signals:
        # A live engine would take minutes over the longest signal, a frame at a time with its context.
        calls = calls_for(description, samples, batch)[:_MOST_CALLS]
        scores, expected = (_scores(each, calls) for each in (new_session(1), reference.session([profile])))
        width = description.estimate_width
        yield _Trial(name, scores.reshape(-1, width), expected.reshape(-1, width), not samples.any())


def _scores(session: Session, calls: list[Call]) -> np.ndarray:
    outputs = session.run_all(call.features for call in calls)
    return np.concatenate([each[SCORES][call.new_rows] for call, each in zip(calls, outputs)])


def _standalone_trials(new_session: Callable[[int], Session], reference: Runner, profile: Profile) -> Iterator[_Trial]:
    """The streams take the test signals in turn. The first and the last few are judged, and so is the decoder."""
    description, (streams, longest) = reference.signature.description, profile.greatest
    signals, block = _signals(description), Timing.of(description).block
    length = max(2 * description.framing.sample_rate // block, 4) * block
    audio = np.stack([np.resize(signal, length) for signal in signals.values()]).astype(np.float32)
    cuts = [block, *range(2 * block, length, longest)]
    expected = _steps(reference.session([Profile((1, block), audio.shape)], len(audio), scores=True), audio, cuts, ...)
    judged = np.unique(np.r_[: len(audio), -len(audio) : 0] % streams)
    for first in range(0, len(audio), streams):
        rows = (first + np.arange(streams)) % len(audio)
        for row, *pitch, scores in zip(rows[judged], *_steps(new_session(streams), audio[rows], cuts, judged)):
            yield _Trial([*signals][row], scores, expected[-1][row], not audio[row].any(), Estimates(*pitch))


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


def _steps(session: Session, audio: np.ndarray, cuts: list[int], kept: Any) -> list[np.ndarray]:
    """Frequency, confidence and scores of the ``kept`` streams."""
    steps = [[output[kept] for output in step.values()] for step in session.run_all(np.split(audio, cuts, axis=1))]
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


def _signals(description: ModelDescription) -> dict[str, np.ndarray]:
    """Silence and full scale are where FP16 underflows and overflows."""
    rate = description.framing.sample_rate
    glide = harmonic_tone(np.geomspace(110, 440, rate), rate, 1 / np.arange(1, 9))
    return {
        "voices and instruments": varied_audio(4.0, rate, 0).samples,
        "silence": np.zeros(rate // 2, np.float32),
        "a full-scale tone": glide / np.abs(glide).max(),
    }


def _rejected(description: ModelDescription, fault: str) -> EdgepitchError:
    remedy = "Run the model on the CPU" if description.precision == "fp32" else "Use the model's FP32 file"
    return EdgepitchError(f"The {description.precision.upper()} engine {fault}, so it was discarded. {remedy} instead.")
