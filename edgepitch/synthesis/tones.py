"""Harmonic tones and noises."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike


def harmonic_tone(hz: ArrayLike, sample_rate: int, amplitudes: ArrayLike, phases: ArrayLike = 0.0) -> np.ndarray:
    """A tone with pitch ``hz`` at each sample. Harmonics that would alias are left out.

    ``amplitudes`` has an entry per harmonic: a number, or a curve spread evenly over the tone. Phases are in turns.
    """
    pitch = np.asarray(hz, dtype=float)
    curves = np.asarray(amplitudes, dtype=np.float32)
    turns = ((np.cumsum(pitch) - 0.5 * pitch) / sample_rate % 1).astype(np.float32)
    offsets = np.broadcast_to(np.asarray(phases, dtype=np.float32), len(curves))
    lowest, highest = pitch.min(), pitch.max()
    tone = np.zeros(len(pitch), np.float32)
    for number, (curve, offset) in enumerate(zip(curves, offsets), start=1):
        ceiling = 0.49 * sample_rate / number
        if lowest >= ceiling:
            break
        partial = np.sin(np.float32(2 * np.pi) * (number * turns + offset))
        partial *= stretched(curve, len(pitch)) if curve.ndim else curve
        tone += partial if highest < ceiling else partial * (pitch < ceiling)
    return tone


def stretched(curve: np.ndarray, length: int) -> np.ndarray:
    """A slow curve at audio rate: value i falls on sample ``i * length / len(curve)``."""
    if length % len(curve):
        return np.interp(np.arange(length) * (len(curve) / length), np.arange(len(curve)), curve).astype(curve.dtype)
    ramp = np.arange(length // len(curve), dtype=curve.dtype) / (length // len(curve))
    return (curve[:, None] + np.diff(curve, append=curve[-1:])[:, None] * ramp).ravel()


def coloured_noise(rng: np.random.Generator, length: int, exponent: float) -> np.ndarray:
    """Noise of unit power whose spectrum falls as frequency to the ``exponent``: 0 is white, 1 pink, 2 brown."""
    bins = length // 2 + 1
    spectrum = rng.standard_normal(2 * bins, dtype=np.float32).view(np.complex64)
    spectrum *= np.maximum(np.arange(bins, dtype=np.float32), max(1, bins / 1000)) ** np.float32(-exponent / 2)
    noise = np.fft.irfft(spectrum, length).astype(np.float32)
    return noise / noise.std()
