import numpy as np

from edgepitch.inference.loudness import SILENCE_DB, LoudnessMeter


def test_the_level_is_the_power_in_decibels_and_is_not_late():
    samples = np.pad(0.1 * np.sqrt(2) * np.sin(2 * np.pi * 100 * np.arange(8000) / 16000), 4000).astype(np.float32)
    meter = LoudnessMeter(16000)
    for block in np.array_split(samples, 7):
        meter.hear(block)
    levels = meter.finish(np.array([0, 0.25, 0.405, 0.5, 0.75, 1]))
    np.testing.assert_allclose(levels, [SILENCE_DB, -23.01, -20, -20, -23.01, SILENCE_DB], atol=0.02)
