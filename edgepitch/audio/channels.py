"""From several channels to one."""

from __future__ import annotations

import math
import numbers

import numpy as np

from edgepitch.audio.limits import checked_channels
from edgepitch.errors import EdgepitchError

_OPPOSED = -0.5  # the correlation with the loudest channel below which a channel is inverted
_UNRELATED = 0.2  # and the one within which it has nothing to do with it
_MEMORY_SECONDS = 10
# A long block is judged by every 13th frame: a prime that divides no usual rate, so no round pitch hides from it.
_LONG_BLOCK, _STRIDE = 4096, 13

_SEGMENT_SECONDS, _HIGHEST_HZ = 0.03, 4000
_FEWEST_SEGMENTS, _MOST_SEGMENTS = 8, 48
#: A band is cancelled if the mix has less than this share of the power that unrelated channels would leave there.
_CANCELLED = 0.3
#: The share of the spectrum's magnitude, in such bands, from which the mix is given up, and below which it is resumed.
_HARMFUL, _HARMLESS = 0.05, 0.01


class Mixer:
    """One chosen channel, or the mean of all, with those in opposite phase inverted so that they do not cancel.

    Spaced microphones cancel some harmonics whatever their signs. There the loudest channel stands for them all.
    """

    def __init__(self, channels: int, sample_rate: int, channel: int | None = None) -> None:
        checked_channels(channels)
        if channel is not None and not (isinstance(channel, numbers.Integral) and 0 <= channel < channels):
            raise EdgepitchError(
                f"There is no channel {channel!r}. The audio has {channels}: choose from 0 to {channels - 1}."
            )
        self._channel = 0 if channels == 1 else channel
        if self._channel is None:
            self._memory = _MEMORY_SECONDS * sample_rate
            # Sums of products among the channels and a constant 1, from which their covariance follows.
            self._moments = np.zeros((channels + 1, channels + 1))
            self._comb_filter = _CombFilterMeter(sample_rate)
        self._stand_in: int | None = None

    def __call__(self, block: np.ndarray) -> np.ndarray:
        """Map float32 ``[frames, channels]`` to ``[frames]``."""
        if self._channel is not None or not len(block):
            return block[:, self._channel or 0]
        if not np.isfinite(block).all():
            return np.full(len(block), np.nan, np.float32)  # which the caller reports
        self._hear(block)
        power, correlation = self._correlations()
        polarities = np.where(correlation < _OPPOSED, -1.0, 1.0)
        # The mix must not change sign when another channel becomes the loudest.
        weights = (polarities * polarities[0] / block.shape[1]).astype(np.float32)
        if self._comb_filter.depth(block, weights) < (_HARMFUL if self._stand_in is None else _HARMLESS):
            self._stand_in = None
        elif self._stand_in is None or power.max() > 4 * power[self._stand_in]:
            self._stand_in = int(power.argmax())
        if self._stand_in is not None:
            return block[:, self._stand_in]
        mono = block[:, 0] * weights[0]
        for samples, weight in zip(block.T[1:], weights[1:]):
            mono += samples * weight
        return mono

    def mixes_unrelated_sounds(self) -> bool:
        """Whether a channel that is not faint has so far had nothing to do with the loudest."""
        if self._channel is not None or self._stand_in is not None or not self._moments[0, 0]:
            return False
        power, correlation = self._correlations()
        return bool(np.any((np.abs(correlation) < _UNRELATED) & (power > 1e-3 * power.max())))

    def _hear(self, block: np.ndarray) -> None:
        stride = _STRIDE if len(block) > _LONG_BLOCK else 1
        heard = block[::stride].T
        rows = np.ones((len(heard) + 1, heard.shape[1]))
        rows[1:] = heard
        self._moments *= math.exp(-len(block) / self._memory)
        self._moments += stride * np.einsum("ik,jk->ij", rows, rows)

    def _correlations(self) -> tuple[np.ndarray, np.ndarray]:
        """Each channel's power, and its correlation with the loudest."""
        count, sums = self._moments[0, 0], self._moments[0, 1:]
        covariance = self._moments[1:, 1:] - np.outer(sums, sums) / count
        power = covariance.diagonal().clip(0)
        loudest = power.argmax()
        return power, covariance[loudest] / (np.sqrt(power * power[loudest]) + 1e-300)


class _CombFilterMeter:
    """Finds how much of the spectrum a mix loses, time after time. Unrelated sounds cancel only now and then."""

    def __init__(self, sample_rate: int) -> None:
        self._length = 2 ** math.ceil(math.log2(_SEGMENT_SECONDS * sample_rate))
        self._window = np.hanning(self._length)
        self._bins = slice(2, 1 + min(self._length // 2, _HIGHEST_HZ * self._length // sample_rate))
        self._fading = math.exp(-self._length / (_MEMORY_SECONDS * sample_rate))
        self._pending: list[np.ndarray] = []
        #: For each band, the power of the mix, and what unrelated channels would give.
        self._mixed, self._apart = np.zeros((2, self._bins.stop - self._bins.start))
        self._frames = self._segments = 0
        self._depth = 0.0

    def depth(self, block: np.ndarray, weights: np.ndarray) -> float:
        """The share that is lost, with this block heard too."""
        self._frames += len(block)
        if self._frames < self._length:
            self._pending.append(block.copy())
            return self._depth
        heard = np.concatenate([*self._pending, block]) if self._pending else block
        count, self._pending, self._frames = len(heard) // self._length, [], 0
        segments = heard[: count * self._length].reshape(count, self._length, -1)[:: -(-count // _MOST_SEGMENTS)]
        spectra = np.fft.rfft(segments.transpose(0, 2, 1) * self._window)[..., self._bins] * weights[:, None]
        mixed, apart = np.abs(spectra.sum(axis=1)) ** 2, (np.abs(spectra) ** 2).sum(axis=1)
        # Each segment counts alike, so that one loud moment cannot decide.
        levels = apart.sum(axis=1, keepdims=True) + 1e-300
        self._mixed = self._fading**count * self._mixed + (mixed / levels).sum(axis=0)
        self._apart = self._fading**count * self._apart + (apart / levels).sum(axis=0)
        self._segments += int(apart.any(axis=1).sum())
        if self._segments >= _FEWEST_SEGMENTS:
            magnitudes = np.sqrt(self._apart)
            self._depth = magnitudes[self._mixed < _CANCELLED * self._apart].sum() / (magnitudes.sum() + 1e-300)
        return self._depth
