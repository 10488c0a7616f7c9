"""What both examples are held to."""

from pathlib import Path

import numpy as np

from edgepitch.model_files.metadata import read_metadata

ROOT = Path(__file__).parents[2]
MODEL = ROOT / "edgepitch" / "bundled" / "combnet.standalone.fp32.onnx"
PLAIN_MODEL = MODEL.with_name("combnet.fp32.onnx")
KEYS = read_metadata(MODEL)
RATE = int(KEYS["sample_rate"])
ECHO = {
    "edgepitch.standalone": 1,
    "sample_rate": 8000,
    "block": 150,
    "hop": 50,
    "lag": 450,
    "flush": 600,
    "state_size": 450,
    "threshold": 0.75,
}


def with_quiet_ends(samples):
    """``track`` judges a DC offset at each end, and the file does not. Silence there has none."""
    gain = np.minimum(np.arange(len(samples)), np.arange(len(samples))[::-1]) / (0.1 * RATE) - 1
    return (samples * gain.clip(0, 1)).astype(np.float32)


def assert_same_frames(found, expected):
    """Both give the four columns by name. They may differ by rounding, which can tip a frame that is in doubt."""
    np.testing.assert_allclose(found["time"], expected["time"], rtol=0, atol=1e-9)
    np.testing.assert_allclose(found["confidence"], expected["confidence"], atol=2e-3)
    clear = np.abs(expected["confidence"] - float(KEYS["threshold"])) > 2e-3
    np.testing.assert_array_equal(found["voiced"][clear], expected["voiced"][clear])
    voiced = expected["voiced"] == 1
    assert 0.2 < voiced.mean() < 1
    assert np.abs(1200 * np.log2(found["frequency"] / expected["frequency"]))[voiced].max() < 0.5


def assert_echoes(found, samples):
    """The frames of the ``echo`` model, which must include one at the recording's very end if it falls on a hop."""
    centres = np.append(samples, 0)[:: ECHO["hop"]]
    np.testing.assert_allclose(found["time"], np.arange(len(centres)) * ECHO["hop"] / ECHO["sample_rate"], atol=1e-9)
    np.testing.assert_allclose(found["frequency"], centres, atol=1e-3)
    np.testing.assert_array_equal(found["voiced"], centres >= ECHO["threshold"])
