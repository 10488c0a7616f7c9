"""The limits on audio, all beyond anything real, and the size of the blocks it is read in."""

from __future__ import annotations

import numbers
from typing import Any

from edgepitch.errors import EdgepitchError

MIN_SAMPLE_RATE, MAX_SAMPLE_RATE = 1_000, 768_000
MAX_CHANNELS = 256

_BLOCK_SECONDS = 10
_BLOCK_SAMPLES = 1 << 21


def checked_sample_rate(rate: Any) -> int:
    """A sample rate as a whole number of hertz, if it is within the limits."""
    if rate is None:
        raise EdgepitchError("The sample rate is missing. Give it with the samples, as in track(samples, 16000).")
    if not (isinstance(rate, numbers.Real) and MIN_SAMPLE_RATE <= float(rate) <= MAX_SAMPLE_RATE and rate % 1 == 0):
        raise EdgepitchError(
            f"The sample rate is {rate!r}. It must be a whole number of hertz from {MIN_SAMPLE_RATE} to "
            f"{MAX_SAMPLE_RATE}, such as 44100."
        )
    return int(float(rate))


def checked_channels(channels: int) -> int:
    """A number of channels, if it is within the limits."""
    if not 1 <= channels <= MAX_CHANNELS:
        raise EdgepitchError(f"The audio has {channels} channels. Give it 1 to {MAX_CHANNELS}.")
    return channels


def block_frames(sample_rate: int, channels: int) -> int:
    """Long enough that a front end with clip-wide statistics sees a short clip whole, and bounded in memory."""
    return min(_BLOCK_SECONDS * sample_rate, _BLOCK_SAMPLES // channels)
