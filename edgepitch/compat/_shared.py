"""What the drop-ins have in common."""

from __future__ import annotations

import importlib
from typing import Any

import numpy as np

from edgepitch.errors import EdgepitchError
from edgepitch.tracking import PitchTrack, track


def pitch_at(samples: Any, sample_rate: float, times: np.ndarray, **options: Any) -> PitchTrack:
    """One channel's pitch at the original's times."""
    if np.ndim(samples) != 1:
        raise EdgepitchError(f"The audio has shape {np.shape(samples)}. Give one channel, as the original wants.")
    # The originals give a frame even for no audio.
    return track(samples if len(samples) else np.zeros(1), sample_rate, **options).at(times)  # type: ignore[arg-type]


def frame_count(samples: int, window: int, hop: int) -> int:
    """How many windows fit."""
    if not hop >= 1:
        raise EdgepitchError(f"hop_length is {hop!r}. Give 1 sample or more.")
    if samples < window:
        raise EdgepitchError(
            f"The audio is shorter than one frame of {window} samples. Give more, or let it be padded."
        )
    return 1 + int((samples - window) // hop)


def from_the_original(library: str, name: str) -> Any:
    """For a drop-in module's ``__getattr__``."""
    if name.startswith("__") and name != "__version__":
        raise AttributeError(name)
    try:
        return getattr(importlib.import_module(library), name)
    except ImportError as error:
        raise AttributeError(
            f"{library}.{name} is not a drop-in, and {library} cannot be imported: {error}."
        ) from error
