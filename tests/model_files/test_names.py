"""Every command and function understands the same names."""

import os
import pickle
import shutil

import numpy as np
import pytest

import edgepitch
from edgepitch import EdgepitchError, EdgepitchWarning, Tracker
from edgepitch.benchmarking.models import model_files
from edgepitch.model_files import names
from edgepitch.model_files.names import FORMS, bundled_checkpoint, bundled_model, file_of, find_checkpoint, find_model
from tests.released.test_stored_files import SECOND

BUNDLED = bundled_model().with_name("combnet")


@pytest.fixture
def out(tmp_path, monkeypatch):
    """The current folder's ``out/tiny``, a copy of the bundled export with its checkpoint."""
    monkeypatch.chdir(tmp_path)
    (folder := tmp_path / "out").mkdir()
    for form in FORMS:
        shutil.copy(file_of(BUNDLED, form), file_of(folder / "tiny", form))
    shutil.copy(bundled_checkpoint(), folder / "tiny.pt")
    return folder.relative_to(tmp_path)


@pytest.mark.parametrize("stem", ["a", "run.1", "a.fp32", "x.standalone.y", "weights"])
@pytest.mark.parametrize("form", FORMS)
def test_a_files_name_gives_back_its_stem_and_form(tmp_path, stem, form):
    assert names.stem_and_form(file_of(tmp_path / stem, form)) == (tmp_path / stem, form)


def test_each_kind_of_name(out, monkeypatch):
    for name, file in {"out": "fp32", "out/": "fp32", "out/tiny": "fp32", "out/tiny.int8": "int8"}.items():
        assert find_model(name) == file_of(out / "tiny", file) and find_checkpoint(name).samefile(out / "tiny.pt")
    assert find_model("out/tiny.pt") == out / "tiny.pt" and find_model("out", "weights") == out / "tiny.weights"
    assert (find_model(None), find_model("combnet.fp16")) == (bundled_model(), bundled_model("fp16"))
    assert find_checkpoint("combnet") == find_checkpoint("combnet.int8") == bundled_checkpoint()
    assert str(find_model("tiny")) == "tiny"
    monkeypatch.setenv("EDGEPITCH_MODELS", str(out))
    assert find_model("tiny") == out / "tiny.fp32.onnx"


def test_the_bundled_name_wins_over_a_stem_that_has_no_folder_in_front(out):
    shutil.copy(bundled_model("int8"), "combnet.int8.onnx")
    assert find_model("combnet") == bundled_model() and find_model("./combnet").name == "combnet.int8.onnx"


def test_a_folder_of_two_exports_and_a_missing_precision_name_the_choices(out):
    shutil.copy(bundled_model("fp16"), out / "other.fp16.onnx")
    with pytest.raises(EdgepitchError, match=r"2 exports.*out/other, out/tiny"):
        Tracker("out")
    with pytest.raises(EdgepitchError, match="no int8 file, only fp16"):
        Tracker("out/other.int8")


def test_files_of_an_earlier_model_are_named_and_left_out(out):
    onnx = pytest.importorskip("onnx")
    model = onnx.load(out / "tiny.fp32.onnx")
    for entry in model.metadata_props:
        entry.value = "earlier" if entry.key.startswith("edgepitch.") else entry.value
    onnx.save(model, out / "tiny.fp32.onnx")
    os.utime(out / "tiny.fp32.onnx", (0, 0))
    with pytest.warns(EdgepitchWarning, match="Left out tiny.fp32.onnx"):
        assert out / "tiny.fp32.onnx" not in [file.path for file in model_files(["out/tiny"], names.PRECISIONS)]


def test_a_tracker_of_a_stem_opens_from_a_pickle_in_another_folder(out, monkeypatch):
    pickled = pickle.dumps(Tracker("out/tiny.fp16"))
    monkeypatch.chdir(out)
    assert pickle.loads(pickled).description.precision == "fp16"


def test_a_hugging_face_folder_tracks_as_its_checkpoint_does(tmp_path):
    torch, safetensors = pytest.importorskip("torch"), pytest.importorskip("safetensors.torch")
    tensors = torch.load(SECOND / "combnet.pt")["state_dict"]
    safetensors.save_file(
        {name: tensor.contiguous() for name, tensor in tensors.items()}, tmp_path / "model.safetensors"
    )
    tone = np.sin(np.arange(8000) / 10)
    tracks = [edgepitch.track(tone, 16000, model=model) for model in (tmp_path, SECOND / "combnet.pt")]
    np.testing.assert_array_equal(*(track.frequency for track in tracks))


def test_combnet_is_the_trained_model_everywhere_but_in_a_recipes_network():
    pytest.importorskip("torch")
    from edgepitch.checkpoints import load_checkpoint
    from edgepitch.networks.cost import count_parameters
    from edgepitch.networks.registry import create_network

    bundled, network = Tracker().description, load_checkpoint("combnet")
    (listed,) = (summary for summary in edgepitch.models() if summary.name == "combnet")
    assert network.description.weights == Tracker("combnet", "pytorch").description.weights == bundled.weights
    assert (listed.parameters, listed.look_ahead) == (count_parameters(network), bundled.look_ahead)
    assert count_parameters(create_network("combnet")) == 91_920
