"""Labels for unlabelled audio, from the agreement of signal-processing trackers."""

from __future__ import annotations

from typing import Sequence

import numpy as np

from edgepitch.baselines import BASELINES, HOP, RATE
from edgepitch.synthesis import LabelledAudio
from edgepitch.units import cents_between

_AGREEMENT_CENTS = 50
_AUDIBLE_DB = -30


def agreed_labels(samples: np.ndarray, trackers: Sequence[str], fmin: float, fmax: float) -> LabelledAudio:
    """Label audio at the trackers' rate.

    A frame is voiced where two trackers agree, and takes the pitch of the first-named of them. It is unvoiced where
    the first tracker and most others hear no pitch. The rest is unknown.
    """
    contours = [BASELINES[name](samples, RATE, fmin=fmin, fmax=fmax) for name in trackers]
    votes = np.array([contour.frequency * contour.voiced for contour in contours])
    supported = (np.abs(cents_between(votes[:, None], votes)) < _AGREEMENT_CENTS).sum(axis=1) >= 2
    silent = (votes[0] == 0) & ((votes == 0).mean(axis=0) > 0.5)
    agreed = votes[supported.argmax(axis=0), np.arange(votes.shape[1])]
    hz = np.where(supported.any(axis=0), agreed, np.where(silent, 0, np.nan))
    return LabelledAudio(samples, RATE, contours[0].time, _without_strays(hz))


def _without_strays(hz: np.ndarray) -> np.ndarray:
    """Trackers can agree on a wrong octave, but seldom for long."""
    continues = np.abs(cents_between(hz[1:], hz[:-1])) < 250
    run = np.concatenate(([0], np.cumsum(~continues)))
    return np.where((hz > 0) & (np.bincount(run)[run] < 3), np.nan, hz)


def audible(audio: LabelledAudio) -> np.ndarray:
    """Which of the trackers' frames are near the recording's peak level."""
    padded = np.pad(audio.samples, (HOP, 3 * HOP))
    energy = np.square(padded[: (len(audio.hz) + 1) * HOP]).reshape(-1, HOP).sum(axis=1)
    energy = energy[1:] + energy[:-1]
    return energy > energy.max() * 10 ** (_AUDIBLE_DB / 10)


def held_note(audio: LabelledAudio) -> LabelledAudio | None:
    """A recording of one note from its attack on, with gaps in its labels filled; None if it is not one steady note."""
    sounding = audible(audio)
    if not (sounding & (audio.hz > 0)).any():
        return None
    pitch = np.median(audio.hz[sounding & (audio.hz > 0)])
    on_pitch = np.abs(cents_between(audio.hz, pitch)) < 100
    if on_pitch[sounding].mean() < 0.6:
        return None
    hz = np.where(sounding, np.interp(audio.time, audio.time[on_pitch], audio.hz[on_pitch]), np.nan)
    first, last = np.flatnonzero(sounding)[[0, -1]]
    if last - first < 25:
        return None
    return LabelledAudio(audio.samples[first * HOP : last * HOP], RATE, audio.time[: last - first], hz[first:last])
