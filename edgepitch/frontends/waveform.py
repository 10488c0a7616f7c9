"""The samples themselves, cropped and standardised as the network expects."""

from __future__ import annotations

import numpy as np

from edgepitch.frontends import FrontEnd

SMALLEST_DEVIATION = 1e-10


class Waveform(FrontEnd):
    def __init__(self, standardise: bool = False) -> None:
        self._standardise = standardise

    def __call__(self, frames: np.ndarray) -> np.ndarray:
        if not self._standardise:
            return frames
        centred = frames - frames.mean(axis=1, keepdims=True)
        return centred / np.maximum(centred.std(axis=1, ddof=1, keepdims=True), np.float32(SMALLEST_DEVIATION))


FRONT_END = Waveform
