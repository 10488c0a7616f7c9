import json

import numpy as np
import pytest

from edgepitch import EdgepitchError, Tracker
from edgepitch.description import METADATA_KEY, ModelDescription
from edgepitch.model_files.names import bundled_model
from tests.mutations import refusals, with_one_field_changed
from tests.released.test_stored_files import assert_holds

VERSION_1 = """{"version": 1, "look_ahead": 0.064, "network": "any", "settings": {"width": 2},
"framing": {"sample_rate": 16000, "hop": 160, "window": 1280, "centre": 576, "estimates": 2},
"front_end": {"kind": "waveform", "shape": [1280], "options": {"standardise": true}},
"bins": {"count": 74, "first_hz": 30.0, "cents": 100},
"decoding": {"activation": "softmax", "radius": 1, "confidence": "head", "threshold": 0.4, "offsets": true},
"context": {"past": 3, "future": 1, "multiple": 1, "minimum": 1}, "state": [[1, 1, 64]],
"weights": {"trained": true, "source": "somewhere"}, "precision": "int8", "float_layers": ["head"]}"""


def test_a_version_1_description_opens_whole():
    description = ModelDescription.from_json(VERSION_1)
    assert_holds(json.loads(description.to_json()), json.loads(VERSION_1))
    assert (description.score_width, description.hop_seconds, description.bins.hz(12)) == (298, 0.01, 60)
    assert description.output_names == ["scores", "next_state_0"]


@pytest.mark.parametrize(
    ("text", "remedy"),
    [(VERSION_1.replace('"version": 1', '"version": 99'), "Upgrade"), (VERSION_1[:99], "Export"), ("[]", "Export")],
)
def test_a_later_or_damaged_description_names_the_remedy(text, remedy):
    with pytest.raises(EdgepitchError, match=remedy):
        ModelDescription.from_json(text)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"window": 1280', '"window": 10000000000', "framing.window is 1e.10"),
        ('"sample_rate": 16000', '"sample_rate": 0', "framing.sample_rate is 0"),
        ('"count": 74', '"count": "74"', "bins.count is '74'"),
        ('"future": 1', '"future": 99999', "framing and context span"),
        ("[[1, 1, 64]]", "[[60000, 60000]]", "state holds"),
        ('"state": [[1, 1, 64]],', "", "'state' is missing"),
    ],
)
def test_a_field_beyond_its_limits_is_named(old, new, message):
    with pytest.raises(EdgepitchError, match=message):
        ModelDescription.from_json(VERSION_1.replace(old, new))


@pytest.mark.parametrize("count", [400, pytest.param(None, marks=pytest.mark.slow)])
def test_a_model_with_one_field_changed_tracks_or_is_refused(tmp_path, count):
    model = pytest.importorskip("onnx").load(bundled_model())
    (entry,) = (entry for entry in model.metadata_props if entry.key == METADATA_KEY)

    def track(stored):
        entry.value = json.dumps(stored)
        (tmp_path / "changed.onnx").write_bytes(model.SerializeToString())
        result = Tracker(tmp_path / "changed.onnx", threads=1).track(np.sin(np.arange(800) / 9), 16000, refine=True)
        assert len(result) == 6

    assert refusals(track, with_one_field_changed(json.loads(entry.value), count)) > 250
