"""Real weights, checked again on real recordings that the export never saw."""

import numpy as np
import pytest

from edgepitch import Tracker, export
from edgepitch.units import cents_between

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", ["torchcrepe_tiny", "harmof0_mir-1k", "harmof0_1x3_mdb-stem-synth"])
def test_every_precision_holds_on_real_recordings(shared, tmp_path, name):
    checkpoint = shared / "checkpoints" / f"{name}.pth"
    report = export(checkpoint, tmp_path)
    print(report)
    # Apart from its sibling, the TensorRT form itself runs.
    paths = {**report.paths, "int8-cpu": report.paths["int8-cpu"].rename(tmp_path / "apart.onnx")}
    recordings = [shared / "checkpoints" / "singing_16k.wav", *sorted(shared.glob("evaluation/fda/*.wav"))[::25]]
    expected = list(map(Tracker(checkpoint).track, recordings))
    for form, path in paths.items():
        found = map(Tracker(path, "cpu").track, recordings)
        cents = [
            cents_between(ours.frequency, theirs.frequency)[theirs.voiced] for ours, theirs in zip(found, expected)
        ]
        within = np.abs(np.concatenate(cents)) <= report.files[form].tolerance_cents + 1e-3
        print(form, len(within), within.mean())
        assert len(within) > 200 and within.mean() >= 0.98, form
    assert report.files["int8"].converted_share > 0.25
