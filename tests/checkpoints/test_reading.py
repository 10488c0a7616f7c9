import json
import os
import sys
import zipfile

import pytest
import torch
from torch import nn

from edgepitch import EdgepitchError
from edgepitch.checkpoints import load_checkpoint, load_weights
from edgepitch.checkpoints.reading import read_contents
from tests.checkpoints.habits import HABITS
from tests.checkpoints.trained import Net, assert_same_weights, load_quietly, trained
from tests.mutations import refusals, with_bytes_changed

both_layouts = pytest.mark.parametrize("zipped", [True, False], ids=["zip", "legacy"])
both_loaders = pytest.mark.parametrize("load", [load_checkpoint, lambda path: load_weights(Net(), path)])


class Calls:
    def __init__(self, function, *arguments):
        self.call = function, arguments

    def __reduce__(self):
        return self.call


@pytest.mark.parametrize("habit", HABITS)
def test_each_way_of_saving_gives_the_same_weights(habit, path):
    network, loaded = trained(), Net()
    HABITS[habit](network, path)
    assert load_quietly(loaded, path).others == ()
    assert_same_weights(loaded, network)


@both_layouts
def test_tensors_are_read_as_pytorch_reads_them(path, zipped):
    values = torch.arange(24.0).reshape(4, 6)
    kinds = [
        "float64",
        "float16",
        "bfloat16",
        "complex64",
        "complex128",
        "int64",
        "int32",
        "int16",
        "int8",
        "uint8",
        "bool",
    ]
    tensors = {kind: values.to(getattr(torch, kind)) for kind in kinds}
    tensors.update(whole=values, turned=values.T, part=values[1:, ::2], one=values[2, 3], wide=values[0].expand(3, 6))
    tensors.update(conjugate=(values * 1j).conj(), negative=(values * 1j).conj().imag, empty=values[:0])
    tensors.update(parameter=nn.Parameter(values), labelled=values.clone(), labelled_parameter=nn.Parameter(values))
    tensors["labelled"].unit = tensors["labelled_parameter"].unit = "Hz"
    if zipped:
        tensors["uint16"] = values.to(torch.uint16)
    torch.save(tensors, path, _use_new_zipfile_serialization=zipped)
    torch.testing.assert_close(read_contents(path).tensors, tensors, rtol=0, atol=0)


def test_weights_from_a_gpu_need_none(path, monkeypatch):
    monkeypatch.setattr(torch.serialization, "location_tag", lambda storage: "cuda:3")
    torch.save({"bias": torch.ones(2)}, path)
    assert b"cuda:3" in path.read_bytes()
    assert read_contents(path).tensors["bias"].tolist() == [1, 1]


@both_layouts
def test_nothing_in_a_file_runs(path, tmp_path, zipped):
    calls = [Calls(os.mkdir, str(tmp_path / "one")), Calls(exec, f"open({str(tmp_path / 'two')!r}, 'w').close()")]
    network, loaded = trained(), Net()
    torch.save({"model": network.state_dict(), "hooks": calls}, path, _use_new_zipfile_serialization=zipped)
    load_quietly(loaded, path)
    assert_same_weights(loaded, network)
    assert list(tmp_path.iterdir()) == [path]

    torch.load(path, weights_only=False)  # which shows that the calls were real
    assert len(list(tmp_path.iterdir())) == 3


@both_layouts
def test_no_class_that_a_file_names_is_imported(path, tmp_path, monkeypatch, zipped):
    (tmp_path / "their_script.py").write_text("class Settings: pass")
    monkeypatch.syspath_prepend(tmp_path)
    contents = {"model": trained().state_dict(), "settings": __import__("their_script").Settings()}
    torch.save(contents, path, _use_new_zipfile_serialization=zipped)
    del sys.modules["their_script"]
    load_quietly(Net(), path)
    assert "their_script" not in sys.modules


@both_loaders
@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_torchscript_is_named_and_its_remedy_works(path, load):
    network, loaded = trained(), Net()
    torch.jit.trace(network, torch.zeros(2, 8)).save(str(path))
    with pytest.raises(EdgepitchError, match=r"is a TorchScript file.*torch\.jit\.load\(path\).*state_dict"):
        load(path)
    torch.save(torch.jit.load(path).state_dict(), path)
    load_quietly(loaded, path)
    assert_same_weights(loaded, network)


def test_a_pt2_archive_is_named_and_its_remedy_works(tmp_path):
    network, loaded, path = trained(), Net(), tmp_path / "model.pt2"
    torch.export.save(torch.export.export(network, (torch.zeros(2, 8),)), path)
    with pytest.raises(EdgepitchError, match=r"is a \.pt2 archive.*torch\.export\.load\(path\)\.module\(\)"):
        load_checkpoint(path)
    torch.save(torch.export.load(path).module().state_dict(), path)
    load_quietly(loaded, path)
    assert_same_weights(loaded, network)


@both_loaders
@both_layouts
@pytest.mark.parametrize("contents", [Net, lambda: {"model": Net(), "best": torch.ones(1)}], ids=["alone", "in a dict"])
def test_a_whole_pickled_module_is_named(path, load, zipped, contents):
    torch.save(contents(), path, _use_new_zipfile_serialization=zipped)
    with pytest.raises(EdgepitchError, match=r"whole pickled module \(tests\.checkpoints\.trained\.Net\).*state_dict"):
        load(path)


def test_a_git_lfs_pointer_is_named(path):
    path.write_text("version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 1962363\n")
    with pytest.raises(EdgepitchError, match="git lfs pull"):
        load_checkpoint(path)


@both_loaders
def test_a_folder_without_weights_says_what_it_lacks(tmp_path, load):
    with pytest.raises(EdgepitchError, match=r"folder without model\.safetensors or pytorch_model\.bin"):
        load(tmp_path)


@pytest.mark.parametrize("shard", ["absent.safetensors", "../outside.safetensors"])
def test_shards_must_lie_beside_their_index(path, shard):
    HABITS["safetensors"](trained(), path.with_name("outside.safetensors"))
    path.mkdir()
    (path / "model.safetensors.index.json").write_text(json.dumps({"weight_map": {"head.bias": shard}}))
    with pytest.raises(EdgepitchError, match=f"lists {shard}, which is not a file beside it"):
        load_weights(Net(), path)


def test_a_changed_weight_fails_the_archives_checksum(path):
    torch.save({"bias": torch.full((4,), 7, dtype=torch.uint8)}, path)
    path.write_bytes(path.read_bytes().replace(b"\7\7\7\7", b"\7\7\7\6"))
    with pytest.raises(EdgepitchError, match="damaged"):
        read_contents(path)


@pytest.mark.skipif(not hasattr(torch.serialization, "set_crc32_options"), reason="this PyTorch always writes them")
def test_an_archive_without_checksums_is_read(path):
    torch.serialization.set_crc32_options(False)
    try:
        torch.save({"bias": torch.ones(2)}, path)
    finally:
        torch.serialization.set_crc32_options(True)
    assert read_contents(path).tensors["bias"].tolist() == [1, 1]


def test_a_tensor_cannot_reach_beyond_its_storage(path, tmp_path):
    torch.save({"bias": torch.ones(100)}, tmp_path / "whole.pt")
    with zipfile.ZipFile(tmp_path / "whole.pt") as whole, zipfile.ZipFile(path, "w") as cut:
        for name in whole.namelist():
            cut.writestr(name, whole.read(name)[: 8 if name.endswith("data/0") else None])
    with pytest.raises(EdgepitchError, match="damaged"):
        read_contents(path)


def test_a_small_file_cannot_claim_a_huge_tensor(path):
    torch.save({"bias": torch.zeros(()).expand(2**40)}, path)
    with pytest.raises(EdgepitchError, match="the limit is"):
        read_contents(path)


def test_lists_that_share_their_members_do_not_multiply_without_end(path):
    nested = torch.ones(1)
    for _ in range(60):
        nested = [nested, nested]
    torch.save(nested, path)
    with pytest.raises(EdgepitchError, match="not a PyTorch checkpoint"):
        read_contents(path)


@pytest.mark.parametrize("habit", ["lightning", "legacy format", "safetensors"])
def test_damage_gives_no_other_error_than_ours(path, habit):
    HABITS[habit](trained(), path)

    def load(data):
        path.write_bytes(data)
        load_weights(Net(), path)

    assert refusals(load, with_bytes_changed(path.read_bytes(), 100)) > 30
