"""Comparing a graph with its network in the user's terms: cents of error and voicing flips."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from edgepitch.description import ModelDescription
from edgepitch.errors import EdgepitchError
from edgepitch.exporting.core.execution import Scorer, Step, batch_for, scores_of
from edgepitch.exporting.core.sample_audio import CHECK_SEED, full_scale_glide, synthetic_audio
from edgepitch.exporting.report import Parity
from edgepitch.inference.decoding import Decoder
from edgepitch.inference.plain import Call, calls_for
from edgepitch.inference.profiles import DEFAULT_BATCH
from edgepitch.units import CENTS_ALLOWED, cents_between

REQUIRED_SHARE = 0.98
#: Where too few frames are confident: the scores' RMS error, over their standard deviation.
SCORE_ERROR = {"fp32": 0.001, "fp16": 0.02, "int8": 0.2}

_SECOND_BATCH = 7
_QUIET_GAIN = 0.1
_FEWEST_CONFIDENT = 20
#: In silence every value of a channel rounds the same way, so the errors add up where they would otherwise cancel.
_SILENCE_LEEWAY = 3
#: A peak less than this many logits above the median bin is noise, whatever the voicing rule makes of it.
_PROMINENCE = 3.0
#: A frame whose confidence moves less than this was on the threshold already.
_CONFIDENCE_SLACK = 0.05


class Case(NamedTuple):
    """One recording, and the network's own scores for it."""

    name: str
    samples: np.ndarray
    batch: int
    calls: list[Call]
    scores: np.ndarray


def cents_allowed(description: ModelDescription, precision: str) -> float:
    """A bare argmax moves by whole bins, so there FP16 and INT8 may move by one."""
    bare_argmax = description.decoding.radius == 0 and not description.decoding.offsets
    one_bin = description.bins.cents if bare_argmax and precision != "fp32" else 0
    return max(CENTS_ALLOWED[precision], one_bin)


class Reference:
    """What the network itself makes of audio that calibration never sees, and of more of the user's own."""

    def __init__(
        self, description: ModelDescription, scorer: Scorer, frames: int, recorded: np.ndarray | None = None
    ) -> None:
        self._description = description
        rate, length = description.framing.sample_rate, frames * description.framing.stride
        audio = synthetic_audio(length, rate, CHECK_SEED)
        first, second = batch_for(description, DEFAULT_BATCH), batch_for(description, _SECOND_BATCH)
        recordings = {
            f"batch {first}": (audio, first),
            f"batch {second}": (audio[: length // 5], second),
            "silence": (np.zeros(length // 30, np.float32), first),
            "full scale": (full_scale_glide(length // 10, rate, 200, 300), first),
        }
        if description.spec:  # nothing says that a user's network evens out the level
            recordings["quiet"] = (audio[: length // 5] * _QUIET_GAIN, first)
        if recorded is not None:
            recordings["your audio"] = (recorded, first)
        self.cases = []
        for name, (samples, batch) in recordings.items():
            calls = calls_for(description, samples, batch)
            self.cases.append(Case(name, samples, batch, calls, scorer(samples, calls)))
        self._spread = float(self.cases[0].scores.std())
        if not all(np.isfinite(case.scores).all() for case in self.cases) or self._spread == 0:
            raise EdgepitchError(
                f"As it came, this {description.network} gives scores that are constant or not finite, so no "
                "export can be checked. If its training diverged, export an earlier checkpoint."
            )

    def compare(self, step: Step, precision: str) -> tuple[Parity, ...]:
        """Run a graph on each recording, and judge it by the limits of this precision."""
        return tuple(
            self.compare_case(case, scores_of(step, self._description, case.calls), precision) for case in self.cases
        )

    def compare_case(self, case: Case, scores: np.ndarray, precision: str) -> Parity:
        """The same for one recording's scores, however they were had."""
        silent = not case.samples.any()
        return compare_scores(self._description, case.name, case.scores, scores, precision, self._spread, silent)


def compare_scores(
    description: ModelDescription,
    audio: str,
    reference: np.ndarray,
    scores: np.ndarray,
    precision: str,
    spread: float | None = None,
    silent: bool = False,
) -> Parity:
    """Judge ``[estimates, width]`` scores. ``spread`` is their usual standard deviation, if not the reference's."""
    frames = len(reference)
    if scores.shape != reference.shape or not np.isfinite(scores).all():
        return Parity(audio, frames, 0, None, None, 0, np.inf, "its scores are missing or not finite")
    decoder = Decoder(description)
    expected, found = decoder(reference), decoder(scores)
    gaps, cents = (
        np.abs(found.confidence - expected.confidence),
        np.abs(cents_between(found.frequency, expected.frequency)),
    )
    spec = description.spec
    if spec and (silent or spec["output"] == "hertz"):
        # Hertz may be anything where there is no pitch, and a user's network may magnify the rounding of silence.
        score_error = max(float(np.sqrt(np.mean(gaps**2))), 0 if silent else float(np.median(cents)) / 1200)
    else:
        score_error = float(np.sqrt(np.mean((scores - reference) ** 2)) / (spread or reference.std() or 1))
    voiced = expected.confidence >= description.decoding.threshold
    flipped = voiced != (found.confidence >= description.decoding.threshold)
    clear_flips = int(np.sum(flipped & (gaps > _CONFIDENCE_SLACK)))
    logits = reference[:, : description.bins.count]
    cents = cents[voiced & (logits.max(axis=1) - np.median(logits, axis=1) > _PROMINENCE) & description.weights.trained]

    allowed, within, error_cents, fault = cents_allowed(description, precision), None, None, None
    if len(cents) >= _FEWEST_CONFIDENT and not silent:
        within = float(np.mean(cents <= allowed + 1e-6))
        error_cents = float(np.percentile(cents, 100 * REQUIRED_SHARE))
        if within < REQUIRED_SHARE:
            fault = f"only {within:.1%} of confident frames lie within {allowed:g} cents"
    elif score_error > SCORE_ERROR[precision] * (_SILENCE_LEEWAY if silent else 1):
        fault = f"its scores are off by {score_error:.2%} of their spread"
    if clear_flips > np.ceil((1 - REQUIRED_SHARE) * frames):
        fault = f"voicing flips in {clear_flips} of {frames} frames"
    return Parity(audio, frames, len(cents), within, error_cents, int(flipped.sum()), score_error, fault)
