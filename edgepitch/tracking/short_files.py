"""Finding the files that are too short to fill a call of the network, so that they can share calls."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Iterator, Sequence

import numpy as np

from edgepitch.audio import open_audio
from edgepitch.backends.backend import FILES_TOGETHER, Backend

#: Only a first sieve, which spares opening every file twice: 2.5 s of 16-bit stereo at 48 kHz.
_MOST_BYTES = 480_000


def in_batches(sources: Sequence[Path]) -> Iterator[list[Path]]:
    """Each large file or pipe alone, then the small files in batches of like size, which need least padding."""
    sizes = {source: os.path.getsize(source) for source in sources if os.path.isfile(source)}
    small = {source: size for source, size in sizes.items() if size <= _MOST_BYTES}
    yield from ([source] for source in sources if source not in small)
    by_size = sorted(small, key=small.__getitem__)
    yield from (by_size[start : start + FILES_TOGETHER] for start in range(0, len(by_size), FILES_TOGETHER))


def longest_short_seconds(backend: Backend) -> float:
    """A recording is short if it would leave half of a call empty."""
    framing = backend.description.framing
    return backend.batch / 2 * framing.stride / framing.sample_rate


def read_if_short(source: Path, channel: int | None, backend: Backend) -> tuple[np.ndarray, int] | None:
    """A recording's mono samples and rate, if it is short."""
    seconds = longest_short_seconds(backend)
    with open_audio(source, channel=channel) as recording:
        samples = np.empty(0, np.float32)
        for block in recording.blocks:
            if len(samples) + len(block) > seconds * recording.sample_rate:
                return None
            samples = np.concatenate((samples, block))
        return samples, recording.sample_rate
