"""Changing the sample rate, with soxr."""

from __future__ import annotations

import math
from typing import Iterator

import numpy as np
import soxr

# This quality computes in double precision, so float32 results do not depend on where soxr's own blocks fall.
_QUALITY = "VHQ"
# Half the length of its filter, in samples at the lower of the two rates.
_REACH = 145
# Its FFTs smear a trace of each sound into nearby digital silence, which a level-invariant model would amplify.
_NEGLIGIBLE = 1e-8
_FILLER_SECONDS = 0.02
_BLOCK_SAMPLES = 1 << 20


def resample(samples: np.ndarray, from_rate: float, to_rate: float) -> np.ndarray:
    """A whole mono recording at another rate, as float32, with no shift in time."""
    samples = np.ascontiguousarray(samples, np.float32)
    return samples if from_rate == to_rate else soxr.resample(samples, from_rate, to_rate, _QUALITY)


def resampled_blocks(blocks: Iterator[np.ndarray], from_rate: int, to_rate: int, channels: int) -> Iterator[np.ndarray]:
    """A whole recording, in float32 blocks of ``[frames, channels]``, at another rate."""
    if from_rate == to_rate:
        yield from blocks
        return
    stream = soxr.ResampleStream(from_rate, to_rate, channels, "float32", _QUALITY)
    step = max(1, _BLOCK_SAMPLES // channels * from_rate // to_rate)
    for block in blocks:
        for start in range(0, len(block), step):
            yield stream.resample_chunk(block[start : start + step])
    yield stream.resample_chunk(np.empty((0, channels), np.float32), last=True)


class Resampler:
    """Resamples chunk by chunk, and returns each sample as soon as the input that it depends on has arrived.

    Left to itself, soxr holds back up to a tenth of a second to fill its FFT blocks. So each chunk goes in after the
    samples that precede it and is pushed through with zeros, and only the outputs that the zeros cannot reach are kept.
    """

    def __init__(self, from_rate: int, to_rate: int) -> None:
        common = math.gcd(from_rate, to_rate)
        # The two grids meet every `down` inputs and `up` outputs, so soxr is only ever given multiples of `down`.
        self._down, self._up = from_rate // common, to_rate // common
        #: Input samples needed past an output's time.
        self.delay = math.ceil(_REACH * from_rate / min(from_rate, to_rate))
        self._soxr = soxr.ResampleStream(from_rate, to_rate, 1, "float32", _QUALITY)
        self._filler = np.zeros(self._whole_periods(int(_FILLER_SECONDS * from_rate)), np.float32)
        self._held = np.zeros(self._whole_periods(self.delay), np.float32)
        self._returned = self._outputs(len(self._held))  # of the outputs that the held samples span
        self._owed = 0  # outputs of earlier passes that are still inside soxr

    def push(self, samples: np.ndarray) -> np.ndarray:
        self._held = held = np.concatenate((self._held, samples))
        final = self._outputs(len(held) - self.delay)
        if final <= self._returned:
            return held[:0]
        outputs = self._pass(held, final)[self._returned :]
        outputs[np.abs(outputs) < _NEGLIGIBLE] = 0
        spent = max(0, final * self._down // self._up - self.delay) // self._down * self._down
        self._held = held[spent:].copy()
        self._returned = final - self._outputs(spent)
        return outputs

    def _pass(self, samples: np.ndarray, count: int) -> np.ndarray:
        """The first ``count`` outputs for these samples."""
        given = np.concatenate((samples, self._filler[: -len(samples) % self._down]))
        stale, parts, received = self._owed, [], 0
        while received < stale + count:
            parts.append(self._soxr.resample_chunk(given))
            received += len(parts[-1])
            self._owed += self._outputs(len(given)) - len(parts[-1])
            given = self._filler
        return np.concatenate(parts)[stale : stale + count]

    def _outputs(self, inputs: int) -> int:
        return inputs * self._up // self._down

    def _whole_periods(self, inputs: int) -> int:
        return -(-inputs // self._down) * self._down
