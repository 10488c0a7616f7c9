import json

import pytest

from edgepitch import EdgepitchError
from edgepitch.description import ModelDescription

VERSION_1 = """{"version": 1, "look_ahead": 0.064, "network": "any", "settings": {"width": 2},
"framing": {"sample_rate": 16000, "hop": 160, "window": 1280, "centre": 576, "estimates": 2},
"front_end": {"kind": "waveform", "shape": [1280], "options": {"standardise": true}},
"bins": {"count": 74, "first_hz": 30.0, "cents": 100},
"decoding": {"activation": "softmax", "radius": 1, "confidence": "head", "threshold": 0.4, "offsets": true},
"context": {"past": 3, "future": 1, "multiple": 1, "minimum": 1}, "state": [[1, 1, 64]],
"weights": {"trained": true, "source": "somewhere"}, "precision": "int8", "float_layers": ["head"]}"""


def test_a_version_1_description_opens_whole():
    description = ModelDescription.from_json(VERSION_1)
    assert json.loads(description.to_json()) == json.loads(VERSION_1)
    assert (description.score_width, description.hop_seconds, description.bins.hz(12)) == (298, 0.01, 60)
    assert description.output_names == ["scores", "next_state_0"]


@pytest.mark.parametrize(
    ("text", "remedy"),
    [(VERSION_1.replace('"version": 1', '"version": 99'), "Upgrade"), (VERSION_1[:99], "Export"), ("[]", "Export")],
)
def test_a_later_or_damaged_description_names_the_remedy(text, remedy):
    with pytest.raises(EdgepitchError, match=remedy):
        ModelDescription.from_json(text)
