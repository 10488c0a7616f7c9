"""Comparing a graph with PyTorch in the user's terms: cents of error and voicing flips."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from edgepitch.description import ModelDescription
from edgepitch.errors import EdgepitchError
from edgepitch.exporting.core.execution import Call, Step, calls_for, scores_of, torch_step
from edgepitch.exporting.core.sample_audio import CHECK_SEED, full_scale_glide, synthetic_audio
from edgepitch.exporting.report import Parity
from edgepitch.inference.decoding import Decoder
from edgepitch.networks.base import Network
from edgepitch.runtime.backend import DEFAULT_BATCH
from edgepitch.units import cents_between

REQUIRED_SHARE = 0.98
CENTS = {"fp32": 1.0, "fp16": 5.0, "int8": 20.0}
#: Where too few frames are confident: the scores' RMS error, over their standard deviation.
SCORE_ERROR = {"fp32": 0.001, "fp16": 0.02, "int8": 0.2}

_SECOND_BATCH = 7
_FEWEST_CONFIDENT = 20
#: In silence every value of a channel rounds the same way, so the errors add up where they would otherwise cancel.
_SILENCE_LEEWAY = 3
#: A peak less than this many logits above the median bin is noise, whatever the voicing rule makes of it.
_PROMINENCE = 3.0
#: A frame whose confidence moves less than this was on the threshold already.
_CONFIDENCE_SLACK = 0.05


class Case(NamedTuple):
    name: str
    calls: list[Call]
    scores: np.ndarray
    leeway: float = 1


def cents_allowed(description: ModelDescription, precision: str) -> float:
    """A bare argmax moves by whole bins, so there FP16 and INT8 may move by one."""
    bare_argmax = description.decoding.radius == 0 and not description.decoding.offsets
    one_bin = description.bins.cents if bare_argmax and precision != "fp32" else 0
    return max(CENTS[precision], one_bin)


class Reference:
    """What PyTorch makes of audio that calibration never sees."""

    def __init__(self, network: Network, frames: int) -> None:
        description = self._description = network.description
        rate, length = description.framing.sample_rate, frames * description.framing.stride
        audio = synthetic_audio(length, rate, CHECK_SEED)
        recordings = {
            f"batch {DEFAULT_BATCH}": (audio, DEFAULT_BATCH),
            f"batch {_SECOND_BATCH}": (audio[: length // 5], _SECOND_BATCH),
            "silence": (np.zeros(length // 30, np.float32), DEFAULT_BATCH),
            "full scale": (full_scale_glide(length // 10, rate, 200, 300), DEFAULT_BATCH),
        }
        self.cases = []
        for name, (samples, batch) in recordings.items():
            calls = calls_for(description, samples, batch)
            scores = scores_of(torch_step(network), description, calls)
            self.cases.append(Case(name, calls, scores, 1 if samples.any() else _SILENCE_LEEWAY))
        self._spread = float(self.cases[0].scores.std())
        if not all(np.isfinite(case.scores).all() for case in self.cases) or self._spread == 0:
            raise EdgepitchError(
                f"In PyTorch itself, this {description.network} gives scores that are constant or not finite, so no "
                "export can be checked. If its training diverged, export an earlier checkpoint."
            )

    def compare(self, step: Step, precision: str) -> tuple[Parity, ...]:
        return tuple(
            self._agreement(case, scores_of(step, self._description, case.calls), precision) for case in self.cases
        )

    def _agreement(self, case: Case, scores: np.ndarray, precision: str) -> Parity:
        description, frames = self._description, len(case.scores)
        if scores.shape != case.scores.shape or not np.isfinite(scores).all():
            return Parity(case.name, frames, 0, None, None, 0, np.inf, "its scores are missing or not finite")
        score_error = float(np.sqrt(np.mean((scores - case.scores) ** 2))) / self._spread
        decoder = Decoder(description)
        expected, found = decoder(case.scores), decoder(scores)
        voiced = expected.confidence >= description.decoding.threshold
        flipped = voiced != (found.confidence >= description.decoding.threshold)
        clear_flips = int(np.sum(flipped & (np.abs(found.confidence - expected.confidence) > _CONFIDENCE_SLACK)))
        logits = case.scores[:, : description.bins.count]
        confident = (
            voiced & (logits.max(axis=1) - np.median(logits, axis=1) > _PROMINENCE) & description.weights.trained
        )
        cents = np.abs(cents_between(found.frequency, expected.frequency))[confident]

        allowed, within, error_cents, fault = cents_allowed(description, precision), None, None, None
        if len(cents) >= _FEWEST_CONFIDENT:
            within = float(np.mean(cents <= allowed + 1e-6))
            error_cents = float(np.percentile(cents, 100 * REQUIRED_SHARE))
            if within < REQUIRED_SHARE:
                fault = f"only {within:.1%} of confident frames lie within {allowed:g} cents"
        elif score_error > SCORE_ERROR[precision] * case.leeway:
            fault = f"its scores are off by {score_error:.2%} of their spread"
        if clear_flips > np.ceil((1 - REQUIRED_SHARE) * frames):
            fault = f"voicing flips in {clear_flips} of {frames} frames"
        return Parity(case.name, frames, len(cents), within, error_cents, int(flipped.sum()), score_error, fault)
