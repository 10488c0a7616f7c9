"""Each network and setting exports at three precisions, compiles and tracks; each network also runs in eval and bench.

Compiling needs TensorRT (the ``tensorrt-rtx`` extra needs no GPU). All of it: ``pytest -m slow tests/networks``.
"""

import importlib.util
import random

import numpy as np
import pytest
import soundfile

import edgepitch
from edgepitch.checkpoints import save_checkpoint
from edgepitch.exporting import pipeline
from edgepitch.synthesis import harmonic_tone
from tests.networks.small import VARIANTS, small_network

pytestmark = pytest.mark.filterwarnings("ignore:.*untrained")

PRECISIONS = ("fp32", "fp16", "int8")
#: A seeded few run by default.
QUICK = random.Random(0).sample(VARIANTS, 2)
CASES = [it if it in QUICK else pytest.param(*it.values, id=it.id, marks=pytest.mark.slow) for it in VARIANTS]
HAS_TENSORRT = importlib.util.find_spec("tensorrt_rtx") is not None


@pytest.fixture(scope="module")
def recordings(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recordings")
    soundfile.write(folder / "tone.wav", harmonic_tone(np.full(11025, 220.0), 22050, [0.3, 0.2, 0.1]), 22050)
    (folder / "tone.csv").write_text("".join(f"{frame / 100},220\n" for frame in range(51)))
    return folder


@pytest.mark.parametrize(("name", "settings"), CASES)
def test_a_network_goes_through_every_command(name, settings, recordings, tmp_path, monkeypatch):
    monkeypatch.setattr(pipeline, "MOST_FRAMES", 300)
    checkpoint = tmp_path / "model.pt"
    save_checkpoint(small_network(name, settings), checkpoint)
    exported = edgepitch.export(checkpoint, tmp_path)
    paths = [exported.paths[precision] for precision in PRECISIONS]
    assert not HAS_TENSORRT or all(exported.files[precision].compiled_by for precision in PRECISIONS)
    if name in ("mf-pam", "cnn-lstm"):
        assert "lstm" in exported.files["int8"].float_layers

    expected = edgepitch.Tracker(checkpoint).track(recordings / "tone.wav")
    for path, tolerance in zip(paths, (1e-4, 1e-2, 0.1)):
        track = edgepitch.Tracker(path).track(recordings / "tone.wav")
        assert len(track.time) == 51
        np.testing.assert_allclose(track.confidence, expected.confidence, atol=tolerance)
    if settings:
        return

    scores = edgepitch.evaluate(recordings, models=paths, baselines="none").results
    assert len({score.name for score in scores if score.rpa_50 is not None}) == len(paths)
    timed = edgepitch.bench(device="cpu", models=paths, audio=recordings, baselines="none").results
    assert {result.precision for result in timed if result.rtf > 0} == set(PRECISIONS)
