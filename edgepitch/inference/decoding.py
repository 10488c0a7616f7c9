"""From a network's scores to pitch and confidence, in FP32 or better on the host."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from edgepitch.description import ModelDescription
from edgepitch.inference.bounds import Bounds


class Estimates(NamedTuple):
    """Consecutive frames on the model's own grid."""

    frequency: np.ndarray
    confidence: np.ndarray


def _sigmoid(logits: np.ndarray) -> np.ndarray:
    return 0.5 + 0.5 * np.tanh(0.5 * logits)


@functools.lru_cache(maxsize=8)
def _neighbours(count: int, radius: int) -> tuple[np.ndarray, np.ndarray]:
    """For each best bin: its neighbours on the axis, and 0 as the weight of those that had to be moved there."""
    wanted = np.arange(count) + np.arange(-radius, radius + 1)[:, None]
    near = wanted.clip(0, count - 1)
    return near, (near == wanted).astype(np.float32)


class Decoder:
    """Decodes each frame by itself, near its best bin between ``fmin`` and ``fmax``."""

    def __init__(self, description: ModelDescription, fmin: float | None = None, fmax: float | None = None) -> None:
        self._bins, self._decoding = description.bins, description.decoding
        #: ``None`` where the model's whole range is allowed.
        self.bounds = bounds = None if fmin is None and fmax is None else Bounds(description, fmin, fmax)
        self._candidates = slice(bounds.lowest, bounds.highest + 1) if bounds else slice(0, self._bins.count)
        #: Whether a standalone graph's own decoder gives the same.
        self.is_plain = bounds is None
        self._near, self._inside = _neighbours(self._bins.count, self._decoding.radius)

    def __call__(self, scores: np.ndarray) -> Estimates:
        """Decode the next ``[frames, estimate_width]`` scores."""
        return self.around(scores, scores[:, self._candidates].argmax(axis=1) + self._candidates.start)

    def finish(self) -> list[Estimates]:
        """Any frames that were held back until the end of the recording."""
        return []

    def around(self, scores: np.ndarray, best: np.ndarray) -> Estimates:
        """Decode each frame near the bin chosen for it."""
        bounds = self.bounds
        if bounds is None:
            return Estimates(self._frequency(scores, best), self._confidence(scores, best))
        evidence = self._evidence(scores[:, : self._bins.count])
        peak = bounds.peak(evidence, best)
        frequency = self._frequency(scores, peak)
        confidence = self._confidence(scores, peak) * bounds.admits(frequency)
        # A bin's own sigmoid already speaks for that bin alone. Every other confidence speaks for the frame's winner.
        if (self._decoding.activation, self._decoding.confidence) != ("sigmoid", "peak"):
            confidence *= bounds.support(evidence, peak)
        return Estimates(bounds.clip(frequency), confidence)

    def _evidence(self, logits: np.ndarray) -> np.ndarray:
        """Log probabilities, but for a constant in each frame."""
        return -np.logaddexp(0, -logits) if self._decoding.activation == "sigmoid" else logits

    def _frequency(self, scores: np.ndarray, best: np.ndarray) -> np.ndarray:
        # Neighbours lie along the first axis, over which numpy sums fastest.
        near = self._near.take(best, axis=1)
        cells = near + np.arange(0, scores.size, scores.shape[1])
        evidence = self._evidence(scores.take(cells))
        weights = np.exp(evidence - np.maximum.reduce(evidence)) * self._inside.take(best, axis=1)
        positions = near + scores.take(cells + self._bins.count) if self._decoding.offsets else near
        return self._bins.hz(np.add.reduce(weights * positions) / np.add.reduce(weights, dtype=float))

    def _confidence(self, scores: np.ndarray, best: np.ndarray) -> np.ndarray:
        if self._decoding.confidence == "head":
            return _sigmoid(scores[:, -1])
        logits = scores[:, : self._bins.count]
        if self._decoding.confidence == "peak":
            return _sigmoid(logits[np.arange(len(best)), best])
        shifted = logits - logits.max(axis=1, keepdims=True)
        weights = np.exp(shifted)
        total = weights.sum(axis=1)
        entropy = np.log(total) - np.einsum("ij,ij->i", weights, shifted) / total
        return (1 - entropy / math.log(self._bins.count)).clip(0, 1)
