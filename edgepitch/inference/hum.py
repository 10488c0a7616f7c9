"""Telling mains hum from a note: it is faint, and dead steady at a mains frequency or twice that.

A network that hears only relative levels cannot tell. The standalone graph and the kernel have twins of this rule.
"""

from __future__ import annotations

import numpy as np

from edgepitch.description import Framing, ModelDescription
from edgepitch.inference.decoding import Decoder, Estimates
from edgepitch.units import MAINS_HZ

#: A frame is faint if the hop of samples from its centre on has less than this mean square, which is -42 dBFS.
FAINT = 10**-4.2
#: A faint frame is like hum within the first of these many cents. It is hum within the second, if at least ``NEEDED``
#: of the last ``REMEMBERED`` frames, itself among them, are like hum.
LIKE_CENTS, HUM_CENTS = 20.0, 40.0
NEEDED, REMEMBERED = 50, 80


class HumFilter:
    """Serves one recording, and takes its hum's confidence to 0."""

    def __init__(self, framing: Framing) -> None:
        self._hop = framing.hop
        self._samples = np.empty(0, np.float32)
        self._faint = bytearray()
        self._like_hum = np.zeros(REMEMBERED, int)

    def hear(self, samples: np.ndarray) -> None:
        """Take the next samples at the model's rate, before the network does."""
        samples = np.concatenate((self._samples, samples))
        whole = len(samples) - len(samples) % self._hop
        hops, self._samples = samples[:whole].reshape(-1, self._hop), samples[whole:]
        self._faint += (np.einsum("ij,ij->i", hops, hops) < FAINT * self._hop).tobytes()

    def __call__(self, frames: Estimates) -> Estimates:
        """The next frames on the model's grid."""
        count = len(frames.frequency)
        faint = np.frombuffer(self._faint[:count].ljust(count, b"\0"), bool)
        del self._faint[:count]
        cents = 1200 * np.abs(np.log2(frames.frequency[:, None] / MAINS_HZ)).min(axis=1)
        like_hum = np.concatenate((self._like_hum, faint & (cents < LIKE_CENTS)))
        self._like_hum, totals = like_hum[count:], like_hum.cumsum()
        is_hum = faint & (cents < HUM_CENTS) & (totals[REMEMBERED:] - totals[:count] >= NEEDED)
        return Estimates(frames.frequency, frames.confidence * ~is_hum)


def decoded_as_a_graph_does(description: ModelDescription, scores: np.ndarray, samples: np.ndarray) -> Estimates:
    """What a standalone graph or the kernel should make of the scores of a recording's first frames."""
    frames = Decoder(description)(np.nan_to_num(scores))
    if not description.decoding.drops_hum:
        return frames
    hum = HumFilter(description.framing)
    hum.hear(samples)
    return hum(frames)
