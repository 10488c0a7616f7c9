"""pyworld's ``dio``, ``harvest`` and ``stonemask``. Frequencies are in hertz, with 0 where unvoiced."""

from __future__ import annotations

import functools

import numpy as np

from edgepitch.compat._shared import from_the_original, pitch_at
from edgepitch.errors import EdgepitchError

__all__ = ["dio", "harvest", "stonemask"]
__getattr__ = functools.partial(from_the_original, "pyworld")

default_f0_floor, default_f0_ceil, default_frame_period = 71.0, 800.0, 5.0
#: StoneMask moves no estimate by more than this share of it.
_LARGEST_CORRECTION = 0.2


def harvest(
    x: np.ndarray,
    fs: int,
    f0_floor: float = default_f0_floor,
    f0_ceil: float = default_f0_ceil,
    frame_period: float = default_frame_period,
) -> tuple[np.ndarray, np.ndarray]:
    """``f0`` and ``temporal_positions``, with a frame every ``frame_period`` milliseconds."""
    if not (frame_period > 0 and fs > 0):
        raise EdgepitchError(f"frame_period is {frame_period!r} ms, and fs is {fs!r}. Give both above 0.")
    times = np.arange(int(1000 * len(x) / fs / frame_period) + 1) * frame_period / 1000
    return pitch_at(x, fs, times, fmin=f0_floor, fmax=f0_ceil).f0, times


def dio(
    x: np.ndarray,
    fs: int,
    f0_floor: float = default_f0_floor,
    f0_ceil: float = default_f0_ceil,
    channels_in_octave: float = 2.0,
    frame_period: float = default_frame_period,
    speed: int = 1,
    allowed_range: float = 0.1,
) -> tuple[np.ndarray, np.ndarray]:
    """The same as ``harvest``. ``channels_in_octave``, ``speed`` and ``allowed_range`` have no effect."""
    return harvest(x, fs, f0_floor, f0_ceil, frame_period)


def stonemask(x: np.ndarray, f0: np.ndarray, temporal_positions: np.ndarray, fs: int) -> np.ndarray:
    """Sharpen a contour from any tracker. Its voicing stays, and so does a frame where we hear another pitch."""
    given = np.asarray(f0, float)
    if given.shape != np.shape(temporal_positions):
        raise EdgepitchError("f0 and temporal_positions differ in shape. Give one time for each frame.")
    found = pitch_at(x, fs, temporal_positions).f0
    return np.where(np.abs(found - given) < _LARGEST_CORRECTION * given, found, given)
