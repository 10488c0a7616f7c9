import shutil

import numpy as np
import pytest

from edgepitch import EdgepitchError, Tracker
from edgepitch.backends.ort.library import onnxruntime
from edgepitch.model_files.names import bundled_model, sibling

STANDALONE = bundled_model().with_name("combnet.standalone.fp32.onnx")


def with_key(tmp_path, key, value):
    onnx = pytest.importorskip("onnx")
    model = onnx.load(STANDALONE)
    next(entry for entry in model.metadata_props if entry.key == key).value = value
    onnx.save(model, tmp_path / STANDALONE.name)
    return tmp_path / STANDALONE.name


def test_a_file_of_another_export_is_not_taken_for_the_sibling(tmp_path):
    assert sibling(bundled_model(), "standalone.fp32") == STANDALONE
    plain = tmp_path / bundled_model().name
    shutil.copy(bundled_model(), plain)
    assert sibling(plain, "standalone.fp32") is None
    with_key(tmp_path, "edgepitch.export", "another")
    assert sibling(plain, "standalone.fp32") is None


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("edgepitch.standalone", "2", "Upgrade"),
        ("edgepitch.standalone", "one", "edgepitch.standalone"),
        ("state_size", "10000000000", "state_size"),
        ("state_size", "-1", "state_size"),
        ("state_size", "77", "state_size"),
        ("lag", "0", "lag"),
    ],
)
def test_a_wrong_key_is_named(tmp_path, key, value, message):
    with pytest.raises(EdgepitchError, match=message):
        Tracker(with_key(tmp_path, key, value)).track(np.zeros(1000), 16000)


def test_a_call_that_is_not_whole_blocks_fails_and_is_not_misread():
    session = onnxruntime.InferenceSession(STANDALONE)
    state = np.zeros((1, session.get_inputs()[1].shape[1]), np.float32)
    with pytest.raises(Exception, match="Reshape"):
        session.run(None, {"audio": np.zeros((1, 480), np.float32), "state": state})
