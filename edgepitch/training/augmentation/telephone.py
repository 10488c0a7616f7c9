"""A telephone's codecs. These two add no delay, so labels stay in place."""

from __future__ import annotations

import io

import numpy as np
import soundfile

from edgepitch.audio import resample

_RATE = 8000


def coded(rng: np.random.Generator, samples: np.ndarray, sample_rate: int) -> np.ndarray:
    """The samples after a trip through GSM 06.10 or G.711 at 8 kHz, at a peak level between -20 and -3 dB."""
    narrow, file = resample(samples, sample_rate, _RATE), io.BytesIO()
    narrow = narrow * (10 ** (rng.uniform(-20, -3) / 20) / max(np.abs(narrow).max(), 1e-9))
    soundfile.write(file, narrow, _RATE, rng.choice(["GSM610", "ULAW"]), format="WAV")
    file.seek(0)
    heard = resample(soundfile.read(file, len(narrow), dtype="float32")[0], _RATE, sample_rate)
    return np.pad(heard[: len(samples)], (0, max(0, len(samples) - len(heard))))
