"""From a network's scores to pitch and confidence, in FP32 or better on the host."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from edgepitch.description import ModelDescription
from edgepitch.errors import EdgepitchError


class Estimates(NamedTuple):
    """Consecutive frames on the model's own grid."""

    frequency: np.ndarray
    confidence: np.ndarray


def _sigmoid(logits: np.ndarray) -> np.ndarray:
    return 0.5 + 0.5 * np.tanh(0.5 * logits)


class Decoder:
    """Decodes each frame by itself, near its best bin between ``fmin`` and ``fmax``."""

    def __init__(self, description: ModelDescription, fmin: float | None = None, fmax: float | None = None) -> None:
        self._bins, self._decoding = description.bins, description.decoding
        self._lowest, self._highest = _bin_range(description, fmin, fmax)
        self._fmin, self._fmax = fmin, fmax
        # For each best bin: its neighbours within the range, and 0 as the weight of those that had to be moved there.
        wanted = np.arange(self._bins.count) + np.arange(-self._decoding.radius, self._decoding.radius + 1)[:, None]
        self._near = wanted.clip(self._lowest, self._highest)
        self._inside = (self._near == wanted).astype(np.float32)

    def __call__(self, scores: np.ndarray) -> Estimates:
        best = scores[:, self._lowest : self._highest + 1].argmax(axis=1) + self._lowest
        return self.around(scores, best)

    def finish(self) -> Estimates | None:
        """Frames held back until the end of the recording."""
        return None

    def around(self, scores: np.ndarray, best: np.ndarray) -> Estimates:
        # Neighbours lie along the first axis, over which numpy sums fastest.
        near = self._near.take(best, axis=1)
        cells = near + np.arange(0, scores.size, scores.shape[1])
        logits = scores.take(cells)
        if self._decoding.activation == "sigmoid":
            logits = -np.logaddexp(0, -logits)
        weights = np.exp(logits - np.maximum.reduce(logits)) * self._inside.take(best, axis=1)
        positions = near + scores.take(cells + self._bins.count) if self._decoding.offsets else near
        frequency = self._bins.hz(np.add.reduce(weights * positions) / np.add.reduce(weights, dtype=float))
        if self._fmin is not None or self._fmax is not None:
            frequency = frequency.clip(self._fmin, self._fmax)
        return Estimates(frequency, self._confidence(scores, best))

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


def _bin_range(description: ModelDescription, fmin: float | None, fmax: float | None) -> tuple[int, int]:
    bins = description.bins
    floor, ceiling = bins.hz(0), bins.hz(bins.count - 1)
    low, high = floor if fmin is None else fmin, ceiling if fmax is None else fmax
    if not (0 <= low < high and low < ceiling and high > floor):
        raise EdgepitchError(
            f"No pitch of this model lies between fmin={low:g} and fmax={high:g} Hz. Keep fmin below fmax and "
            f"overlap the model's range, as fmin={math.ceil(floor)} and fmax={math.floor(ceiling)} do."
        )
    return round(bins.position(max(low, floor))), round(bins.position(min(high, ceiling)))
