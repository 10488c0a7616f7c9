"""Published models, with the weights in their authors' packages, against what those packages make of a recording."""

from pathlib import Path

import numpy as np
import pytest

import edgepitch
from edgepitch.units import cents_between

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parents[3] / "examples"


@pytest.mark.filterwarnings("error::edgepitch.EdgepitchWarning")
@pytest.mark.parametrize(
    ("name", "package", "golden"),
    [
        ("swiftf0", "swift_f0", "swiftf0_0.3.0"),
        ("pesto", "pesto", "pesto_mir-1k_g7"),
        ("fcpe", "torchfcpe", "fcpe_c_v001"),
    ],
)
def test_an_example_exports_and_tracks_as_its_authors_package_does(shared, tmp_path, name, package, golden):
    installed = Path(pytest.importorskip(package, exc_type=ImportError).__file__).parent
    script = EXAMPLES / name / "network.py"
    source = {"network": f"{script}:{name.title()}"} if script.exists() else {"checkpoint": installed / "model.onnx"}
    report = edgepitch.export(output=tmp_path, spec=EXAMPLES / name / "spec.toml", **source)
    print(report)
    expected = np.load(shared / "checkpoints" / f"{golden}.golden.npz")
    confident = expected["confidence"] > 0.5
    for form, cents in (("fp32", 2), ("fp16", 5), ("int8", 20)):
        with edgepitch.Tracker(report.paths[form], "cpu") as tracker:
            track = tracker.track(shared / "checkpoints" / "singing_16k.wav", hop=tracker.description.hop_seconds)
        errors = np.abs(cents_between(track.frequency[: len(confident)], expected["f0"]))[confident]
        print(form, len(errors), np.mean(errors <= cents), np.percentile(errors, 98))
        assert len(errors) > 150 and np.mean(errors <= cents) >= 0.98, form
