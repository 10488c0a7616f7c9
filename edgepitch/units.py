"""Conversions between hertz, MIDI note numbers and cents."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

#: The two grids' frequencies, and the doubles that rectifiers and transformers make of them.
MAINS_HZ = (50, 60, 100, 120)
#: How far each precision may move a pitch, in an export and in an engine.
CENTS_ALLOWED = {"fp32": 1.0, "fp16": 5.0, "int8": 20.0}


def midi_to_hz(midi: ArrayLike) -> np.ndarray:
    """Hertz from MIDI note numbers, which may be fractional. Note 69 is 440 Hz."""
    return 440.0 * np.exp2((np.asarray(midi, dtype=float) - 69) / 12)


def hz_to_midi(hz: ArrayLike) -> np.ndarray:
    """Fractional MIDI note numbers from hertz."""
    return 69 + cents_between(hz, 440.0) / 100


def cents_between(hz: ArrayLike, reference_hz: ArrayLike) -> np.ndarray:
    """How far ``hz`` lies above ``reference_hz``. Not finite where either is 0, as for an unvoiced label."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return 1200 * np.log2(np.asarray(hz, dtype=float) / np.asarray(reference_hz, dtype=float))
