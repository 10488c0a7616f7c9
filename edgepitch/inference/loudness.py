"""The level of a recording over time, which shows where a repeated note is struck."""

from __future__ import annotations

import functools

import numpy as np

from edgepitch.description import Framing
from edgepitch.inference.framing import Framer

SILENCE_DB = -120.0

_FRAMES_PER_SECOND = 100
# A Hann window of this many hops smooths out the waveform of any pitch from about 50 Hz up.
_HOPS_PER_WINDOW = 4


@functools.lru_cache(maxsize=8)
def _taper(window: int) -> np.ndarray:
    return (np.hanning(window + 1)[:-1] * (2 / window)).astype(np.float32)


class LoudnessMeter:
    """Hears one recording in blocks, and then gives its power in decibels relative to full scale."""

    def __init__(self, sample_rate: int) -> None:
        hop = sample_rate // _FRAMES_PER_SECOND
        window = _HOPS_PER_WINDOW * hop
        self._hop_seconds = hop / sample_rate
        self._framer = Framer(Framing(sample_rate, hop, window, window // 2))
        self._taper = _taper(window)
        self._power = bytearray()

    def hear(self, samples: np.ndarray) -> None:
        """Take the next mono float32 samples."""
        self._add(self._framer.push(np.square(samples)))

    def finish(self, times: np.ndarray) -> np.ndarray:
        """End the recording, and give its float32 loudness at these times, in seconds."""
        self._add(self._framer.finish(max(1, self._framer.estimates_due)))
        decibels = 10 * np.log10(np.maximum(np.frombuffer(self._power, np.float32), 10 ** (SILENCE_DB / 10)))
        return np.interp(times, np.arange(len(decibels)) * self._hop_seconds, decibels).astype(np.float32)

    def _add(self, squares: np.ndarray) -> None:
        # Unlike a matrix product, this neither copies the overlapping frames nor starts threads.
        self._power += np.einsum("ij,j->i", squares, self._taper).tobytes()
