"""From several channels to one."""

from __future__ import annotations

import math
import numbers

import numpy as np

from edgepitch.audio.limits import checked_channels
from edgepitch.errors import EdgepitchError

_OPPOSED = -0.5  # the correlation with the loudest channel below which a channel is inverted
_MEMORY_SECONDS = 10
# A long block is judged by every 13th frame: a prime that divides no usual rate, so no round pitch hides from it.
_LONG_BLOCK, _STRIDE = 4096, 13


class Mixer:
    """One chosen channel, or the mean of all, with those in opposite phase inverted so that they do not cancel."""

    def __init__(self, channels: int, sample_rate: int, channel: int | None = None) -> None:
        checked_channels(channels)
        if channel is not None and not (isinstance(channel, numbers.Integral) and 0 <= channel < channels):
            raise EdgepitchError(
                f"There is no channel {channel!r}. The audio has {channels}: choose from 0 to {channels - 1}."
            )
        self._channel = 0 if channels == 1 else channel
        self._memory = _MEMORY_SECONDS * sample_rate
        # Sums of products among the channels and a constant 1, from which their covariance follows.
        self._moments = np.zeros((channels + 1, channels + 1))

    def __call__(self, block: np.ndarray) -> np.ndarray:
        """Map float32 ``[frames, channels]`` to ``[frames]``."""
        if self._channel is not None or not len(block):
            return block[:, self._channel or 0]
        weights = (self._polarities(block) / block.shape[1]).astype(np.float32)
        mono = block[:, 0] * weights[0]
        for samples, weight in zip(block.T[1:], weights[1:]):
            mono += samples * weight
        return mono

    def _polarities(self, block: np.ndarray) -> np.ndarray:
        stride = _STRIDE if len(block) > _LONG_BLOCK else 1
        heard = block[::stride].T
        rows = np.ones((len(heard) + 1, heard.shape[1]))
        rows[1:] = heard
        if not np.isfinite(rows).all():
            return np.ones(len(heard))  # the caller reports these, from the mix
        self._moments *= math.exp(-len(block) / self._memory)
        self._moments += stride * np.einsum("ik,jk->ij", rows, rows)
        count, sums = self._moments[0, 0], self._moments[0, 1:]
        covariance = self._moments[1:, 1:] - np.outer(sums, sums) / count
        power = covariance.diagonal().clip(0)
        loudest = power.argmax()
        polarities = np.where(covariance[loudest] < _OPPOSED * np.sqrt(power * power[loudest]), -1.0, 1.0)
        # The mix must not change sign when another channel becomes the loudest.
        return polarities * polarities[0]
