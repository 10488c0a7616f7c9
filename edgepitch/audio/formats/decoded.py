"""What every decoder returns."""

from __future__ import annotations

from typing import Callable, Iterator, NamedTuple

import numpy as np


class Decoded(NamedTuple):
    """Blocks are float32 ``[frames, channels]``. After the last, ``damaged`` tells whether any audio was missing."""

    sample_rate: int
    channels: int
    blocks: Iterator[np.ndarray]
    damaged: Callable[[], bool] = lambda: False
