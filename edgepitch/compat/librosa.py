"""``librosa.pyin``."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from edgepitch.compat._shared import frame_count, from_the_original, pitch_at

__all__ = ["pyin"]
__getattr__ = functools.partial(from_the_original, "librosa")


def pyin(
    y: np.ndarray,
    *,
    fmin: float,
    fmax: float,
    sr: float = 22050,
    frame_length: int = 2048,
    win_length: int | None = None,
    hop_length: int | None = None,
    n_thresholds: int = 100,
    beta_parameters: tuple[float, float] = (2, 18),
    boltzmann_parameter: float = 2,
    resolution: float = 0.1,
    max_transition_rate: float = 35.92,
    switch_prob: float = 0.01,
    no_trough_prob: float = 0.01,
    fill_na: float | None = np.nan,
    center: bool = True,
    pad_mode: Any = "constant",
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """``f0``, ``voiced_flag`` and ``voiced_prob``, each ``[..., frames]`` for audio ``[..., samples]``.

    ``frame_length`` only places the frames. ``win_length``, ``pad_mode`` and the settings of pYIN have no effect.
    """
    y, hop, half = np.atleast_1d(y), frame_length // 4 if hop_length is None else hop_length, frame_length // 2
    frames = frame_count(y.shape[-1] + 2 * half * bool(center), frame_length, hop)
    times = (hop * np.arange(frames) + (0 if center else half)) / sr
    rows = y.reshape(math.prod(y.shape[:-1]), y.shape[-1])
    tracks = [pitch_at(row, sr, times, fmin=fmin, fmax=fmax) for row in rows]
    f0, voiced, confidence = (
        np.array([getattr(track, name) for track in tracks], kind).reshape(*y.shape[:-1], frames)
        for name, kind in (("frequency", float), ("voiced", bool), ("confidence", float))
    )
    return f0 if fill_na is None else np.where(voiced, f0, fill_na), voiced, confidence
