import pytest

from edgepitch import EdgepitchError
from edgepitch.benchmarking import models
from edgepitch.model_files.names import PRECISIONS, bundled_model
from tests.backends.graphs import write_graph

pytest.importorskip("onnx")


def names(*given, precisions=PRECISIONS):
    return [file.name for file in models.model_files(given, precisions)]


@pytest.fixture
def exports(tmp_path):
    folder = tmp_path / "out [1]"
    folder.mkdir()
    for kind, precision in [("stateful", "int8"), ("stateful", "fp32"), ("context", "fp16")]:
        write_graph(folder, kind, precision)
    return folder


def test_a_folder_or_a_stem_gives_its_exports(exports, monkeypatch):
    assert names(exports) == ["context.fp16", "stateful.fp32", "stateful.int8"]
    assert names(exports / "stateful", exports / "stateful.fp32.onnx") == ["stateful.fp32", "stateful.int8"]
    monkeypatch.setenv("EDGEPITCH_MODELS", str(exports))
    assert names("stateful", precisions=["int8"]) == ["stateful.int8"]
    with pytest.raises(EdgepitchError, match="has no int8 file"):
        names("context", precisions=["int8"])


def test_files_of_one_name_go_by_their_paths(exports, tmp_path):
    paths = [write_graph(tmp_path), exports / "stateful.fp32.onnx"]
    assert names(*paths) == [str(path) for path in paths]


def test_a_checkpoint_is_exported_once_and_again_when_it_changes(tmp_path, monkeypatch):
    pytest.importorskip("torch")
    asked = []

    def export(checkpoint, folder, precision):
        asked.append(precision)
        folder.mkdir(parents=True, exist_ok=True)
        for each in precision:
            write_graph(folder, "stateful", each)

    monkeypatch.setattr(models, "export", export)
    checkpoint = tmp_path / "stateful.pt"
    checkpoint.write_text("first weights")
    assert names(checkpoint, precisions=["fp32"]) == ["stateful.fp32", "stateful.pytorch"]
    assert names(checkpoint) == names(checkpoint) == [f"stateful.{end}" for end in (*PRECISIONS, "pytorch")]
    checkpoint.write_text("later weights")
    names(checkpoint)
    assert asked == [["fp32"], ["fp16", "int8"], ["fp32", "fp16", "int8"]]


def test_a_folders_standalone_files_get_no_rows_beside_their_plain_files():
    files = models.model_files([bundled_model().parent], ["fp16"])
    assert [file.name for file in files if file.precision] == ["combnet.fp16"]
