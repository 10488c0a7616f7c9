"""Sharpening a network's pitch from the phases of its harmonics.

Four Hann windows lie a whole number of periods apart. If the pitch is exact, each harmonic has the same phase in all
four; if not, the turn of its phase from one window to the next measures the error. How far the harmonics and the
windows disagree tells how far to trust that measurement, so a noisy or moving pitch keeps the network's value.
"""

from __future__ import annotations

import math

import numpy as np

from edgepitch.description import ModelDescription
from edgepitch.inference.decoding import Estimates

_HARMONICS = np.arange(1, 11, dtype=np.float32)
#: The middle of each window, in units of their spacing. Each is two such units long.
_MIDDLES = np.array([-1.5, -0.5, 0.5, 1.5], np.float32)
_HALF_SPAN = 2.5
_SPACING_SECONDS = 0.012
# The first pass spaces its windows closely, so that an error of 25 cents turns no harmonic by half a cycle.
_FIRST_PASS_PERIODS = 3
_LOWEST_HZ, _HIGHEST_SHARE_OF_RATE = 20.0, 0.47
#: A correction begins to count at this many times its own uncertainty.
_SIGNIFICANT = 2.0
_LARGEST_UNCERTAINTY, _LARGEST_CORRECTION = 3.0, 50.0  # cents
_CENTS = 1200 / math.log(2)
_BATCH = 32


class Refiner:
    """Serves one recording. It reads no further ahead than the network has, and so adds no delay."""

    def __init__(self, description: ModelDescription, threshold: float) -> None:
        framing = description.framing
        self._rate, self._hop, self._threshold = framing.sample_rate, framing.hop, threshold
        span = math.ceil(2.2 * _HALF_SPAN * self._rate / _LOWEST_HZ)  # with room for the first pass's correction
        together = framing.stride * (description.context.multiple if description.state else 1)
        heard_ahead = round(description.look_ahead * self._rate) - (together - framing.hop) - 1
        self._ahead = min(heard_ahead, span)
        self._behind = span + max(0, -self._ahead)
        self._samples = np.zeros(self._behind, np.float32)  # from that far before the next frame

    def hear(self, samples: np.ndarray) -> None:
        """Take the next samples at the model's rate, before the network does."""
        self._samples = np.concatenate((self._samples, samples))

    def __call__(self, frames: Estimates) -> Estimates:
        """The next frames on the model's grid, with the voiced ones sharpened."""
        hz = frames.frequency.copy()
        measurable = (hz > _LOWEST_HZ) & (hz < _HIGHEST_SHARE_OF_RATE * self._rate)
        chosen = np.flatnonzero(measurable & (frames.confidence >= self._threshold))
        if (shortfall := self._behind + (len(hz) - 1) * self._hop + self._ahead + 1 - len(self._samples)) > 0 < len(hz):
            self.hear(np.zeros(shortfall, np.float32))  # the recording has ended
        for start in range(0, len(chosen), _BATCH):
            batch = chosen[start : start + _BATCH]
            hz[batch] = self._sharpened(self._behind + batch * self._hop, hz[batch])
        self._samples = self._samples[len(hz) * self._hop :]
        return Estimates(hz, frames.confidence)

    def _sharpened(self, centres: np.ndarray, hz: np.ndarray) -> np.ndarray:
        periods = np.maximum(1, np.rint(_SPACING_SECONDS * hz))
        closer, _ = self._measured(centres, hz, np.minimum(periods, _FIRST_PASS_PERIODS))
        exact, uncertainty = self._measured(centres, closer, periods)
        correction = _CENTS * np.log(exact / hz)
        share = 1 - (_SIGNIFICANT * uncertainty) ** 2 / np.maximum(correction**2, 1e-12)
        # Both limits fade in, so that rounding cannot make a stream differ from a file.
        share = np.minimum(share, np.minimum(_LARGEST_UNCERTAINTY - uncertainty, _LARGEST_CORRECTION - abs(correction)))
        return hz * np.exp(share.clip(0) * correction / _CENTS)

    def _measured(self, centres: np.ndarray, hz: np.ndarray, periods: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pitch in hertz and its uncertainty in cents, from windows that lie ``periods`` apart."""
        spacing = periods * self._rate / hz
        # A low pitch needs more audio than lies ahead, so its windows move back by this many spacings.
        lag = np.maximum(_HALF_SPAN - self._ahead / spacing, 0)
        audible = hz[:, None] * _HARMONICS < _HIGHEST_SHARE_OF_RATE * self._rate
        harmonics = self._harmonics(centres, hz, spacing, lag) * audible[:, None]
        steps, variance = _phase_steps(harmonics, audible.sum(axis=1))
        early, middle, late = steps.T
        drift, bend = (late - early) / 2 * (lag + 0.5), (early - 2 * middle + late) / 2
        whole_turn = 2 * np.pi * periods
        error = (steps.mean(axis=1) / whole_turn).clip(-0.05, 0.05)
        return hz * (1 + error), _CENTS * np.sqrt(variance + drift**2 + bend**2) / whole_turn

    def _harmonics(self, centres: np.ndarray, hz: np.ndarray, spacing: np.ndarray, lag: np.ndarray) -> np.ndarray:
        """Complex amplitudes ``[frames, windows, harmonics]``."""
        first, last = (spacing * (-_HALF_SPAN - lag)).min(), (spacing * (_HALF_SPAN - lag)).max()
        offsets = np.arange(math.ceil(first), min(math.floor(last), self._ahead) + 1)
        position = (offsets / spacing[:, None] + lag[:, None]).astype(np.float32)
        windowed = 1 + np.cos(np.float32(np.pi) * (position[:, None] - _MIDDLES[:, None]).clip(-1, 1))
        windowed *= self._samples[centres[:, None] + offsets][:, None]
        cycles = hz[:, None] / self._rate * offsets
        phase = (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)[:, None] * _HARMONICS[:, None]
        real, imaginary = (windowed @ wave(phase).transpose(0, 2, 1) for wave in (np.cos, np.sin))
        return real.astype(float) - 1j * imaginary


def _phase_steps(harmonics: np.ndarray, count: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The fundamental's turn in radians from each window to the next, and the variance that noise gives their mean."""
    turns = harmonics[:, 1:] * harmonics[:, :-1].conj()
    power, angle = np.abs(turns) + 1e-60, np.angle(turns)
    # Noise alone would call for the square of each harmonic's number, but a string's upper partials are sharp.
    weight = power * _HARMONICS
    weight /= weight.sum(axis=2, keepdims=True)
    steps = (weight * angle / _HARMONICS).sum(axis=2)
    noise = (power * (angle - steps[..., None] * _HARMONICS) ** 2).sum(axis=2) / np.maximum(count - 1, 1)[:, None]
    gain = (weight**2 / (power * _HARMONICS**2)).sum(axis=2)
    # The steps share their inner windows, whose noise mostly cancels in the mean.
    return steps, noise.mean(axis=1) * gain.mean(axis=1) / 4
