"""Accuracy against labels.

An estimate is read at the labels' own times, so the truth is never interpolated. Labels that are unknown, or lie
outside the audio, do not count. A frame weighs as much as the time it stands for, so sets with different label rates
pool fairly.
"""

from __future__ import annotations

import dataclasses
import warnings
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from edgepitch.baselines import Contour
from edgepitch.errors import require
from edgepitch.synthesis import LabelledAudio
from edgepitch.units import cents_between

TOLERANCES = (50, 25, 10)
GROSS_RATIO = 0.2


class Frames(NamedTuple):
    """Truth and estimate at the same times. A pitch is 0 where there is none."""

    true_hz: np.ndarray
    hz: np.ndarray
    voiced: np.ndarray
    seconds_each: float

    @property
    def cents(self) -> np.ndarray:
        return np.abs(cents_between(self.hz, self.true_hz))


@dataclass(frozen=True)
class Accuracy:
    """Shares from 0 to 1, but for ``mean_cents``. A figure is None if no frame of its kind occurred."""

    rpa_50: float | None
    rpa_25: float | None
    rpa_10: float | None
    rca_50: float | None
    rca_25: float | None
    rca_10: float | None
    mean_cents: float | None
    gross_errors: float | None
    octave_errors: float | None
    voicing_recall: float | None
    voicing_false_alarms: float | None
    voiced_to_unvoiced: float | None
    unvoiced_to_voiced: float | None
    overall_accuracy: float | None
    pitch_f1: float | None


def align(truth: LabelledAudio, estimate: Contour) -> Frames:
    """An estimate at the times of the labels that count."""
    counted = ~np.isnan(truth.hz) & (truth.time >= 0) & (truth.time <= truth.duration)
    times = truth.time[counted]
    if not len(times) or not len(estimate.time):
        return Frames(np.empty(0), np.empty(0), np.empty(0, bool), 0.0)
    nearest = np.rint(np.interp(times, estimate.time, np.arange(len(estimate.time)))).astype(int)
    hz = dataclasses.replace(truth, time=estimate.time, hz=estimate.frequency.astype(float)).hz_at(times)
    step = np.median(np.diff(truth.time)) if len(truth.time) > 1 else truth.duration
    return Frames(truth.hz[counted], hz, estimate.voiced[nearest], float(step))


def raw_pitch_accuracy(recordings: list[Frames]) -> float | None:
    """RPA at 50 cents alone, for boards, which may lack mir_eval."""
    hits = sum(frames.seconds_each * (frames.cents < TOLERANCES[0]).sum() for frames in recordings)
    voiced = sum(frames.seconds_each * (frames.true_hz > 0).sum() for frames in recordings)
    return float(hits / voiced) if voiced else None


class AccuracyCounts:
    """Sums every metric's numerator and denominator over recordings, in constant memory."""

    def __init__(self) -> None:
        self.recordings = 0
        self.seconds = 0.0
        self._above: Counter[str] = Counter()
        self._below: Counter[str] = Counter()

    def add(self, frames: Frames, *others: AccuracyCounts) -> None:
        """Count a recording here, and in any other tallies that it belongs to."""
        fractions = {**_standard_fractions(frames), **_further_fractions(frames)}
        for tally in (self, *others):
            tally.recordings += 1
            tally.seconds += len(frames.hz) * frames.seconds_each
            tally._above.update({name: above * frames.seconds_each for name, (above, _) in fractions.items()})
            tally._below.update({name: below * frames.seconds_each for name, (_, below) in fractions.items()})

    def accuracy(self) -> Accuracy:
        names = [field.name for field in dataclasses.fields(Accuracy)]
        return Accuracy(
            *(float(self._above[name] / self._below[name]) if self._below[name] else None for name in names)
        )


def _standard_fractions(frames: Frames) -> dict[str, tuple[float, float]]:
    """What mir_eval measures, each as a count of frames over the count that it is a share of."""
    melody = require("mir_eval.melody", "eval")
    truth, said = (frames.true_hz > 0).astype(float), frames.voiced.astype(float)
    contours = (truth, melody.hz2cents(frames.true_hz), said, melody.hz2cents(frames.hz))
    voiced, total = truth.sum(), len(truth)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that one recording has no voiced frames, which is no matter in a pool
        shares = {
            **{f"rpa_{cents}": (melody.raw_pitch_accuracy(*contours, cents), voiced) for cents in TOLERANCES},
            **{f"rca_{cents}": (melody.raw_chroma_accuracy(*contours, cents), voiced) for cents in TOLERANCES},
            "voicing_recall": (melody.voicing_recall(truth, said), voiced),
            "voicing_false_alarms": (melody.voicing_false_alarm(truth, said), total - voiced),
            "overall_accuracy": (melody.overall_accuracy(*contours), total),
        }
    return {name: (share * count, count) for name, (share, count) in shares.items()}


def _further_fractions(frames: Frames) -> dict[str, tuple[float, float]]:
    truth, said = frames.true_hz > 0, frames.voiced
    both = truth & said & (frames.hz > 0)
    cents = frames.cents[both]
    octaves = np.rint(cents / 1200)
    return {
        "mean_cents": (cents.sum(), len(cents)),
        "gross_errors": ((np.abs(frames.hz[both] / frames.true_hz[both] - 1) > GROSS_RATIO).sum(), len(cents)),
        "octave_errors": (((octaves > 0) & (np.abs(cents - 1200 * octaves) < TOLERANCES[0])).sum(), len(cents)),
        "voiced_to_unvoiced": ((truth & ~said).sum(), len(truth)),
        "unvoiced_to_voiced": ((~truth & said).sum(), len(truth)),
        "pitch_f1": (2 * (cents < TOLERANCES[0]).sum(), truth.sum() + said.sum()),
    }
