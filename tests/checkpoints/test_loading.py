import argparse
import dataclasses
import zipfile

import numpy as np
import pytest
import safetensors.torch
import torch
from torch import nn

from edgepitch import EdgepitchError, EdgepitchWarning, Tracker
from edgepitch.checkpoints import checkpoint_contents, load_checkpoint, reading, save_checkpoint
from edgepitch.description import Weights
from edgepitch.networks.base import DESCRIPTION_KEY
from edgepitch.networks.registry import create_network

SETTINGS = {"widths": [2, 2, 2, 2, 2, 2], "attention": "none"}
VERSION_1_DESCRIPTION = """{"version": 1, "look_ahead": 0.062125, "network": "etri",
"settings": {"widths": [1, 1, 1, 1, 1, 1], "attention": "eca"},
"framing": {"sample_rate": 8000, "hop": 80, "window": 993, "centre": 496},
"front_end": {"kind": "waveform", "shape": [993], "options": {}},
"bins": {"count": 1440, "first_hz": 31.0, "cents": 5.0},
"decoding": {"activation": "softmax", "radius": 9, "confidence": "entropy", "threshold": 0.25, "offsets": false},
"context": {"past": 0, "future": 0, "multiple": 1, "minimum": 1}, "state": [],
"weights": {"trained": true, "source": "a sample"}, "precision": "fp32", "float_layers": []}"""


def encoded(text):
    return torch.tensor(list(text.encode()), dtype=torch.uint8)


@pytest.fixture
def network():
    torch.manual_seed(1)
    network = create_network("etri", SETTINGS)
    decoding = dataclasses.replace(network.description.decoding, threshold=0.3)
    network.description = dataclasses.replace(network.description, decoding=decoding, weights=Weights(True, "a run"))
    return network


def assert_same(loaded, network, **tolerance):
    assert loaded.description == network.description
    assert not loaded.training
    torch.testing.assert_close(loaded.state_dict(), network.state_dict(), **tolerance)


def assert_refused(path, problem):
    with pytest.raises(EdgepitchError, match=problem) as refusal:
        load_checkpoint(path)
    for accepted in ("edgepitch", "torchcrepe", "HarmoF0", "penn FCNF0++", "MF-PAM"):
        assert accepted in str(refusal.value)


def test_weights_threshold_and_provenance_survive(network, path):
    save_checkpoint(network, path)
    assert_same(load_checkpoint(path), network, rtol=0, atol=0)


def test_half_precision_halves_the_file(network, path):
    save_checkpoint(network, path)
    full = path.stat().st_size
    save_checkpoint(network, path, half=True)
    assert path.stat().st_size < 0.6 * full
    assert_same(load_checkpoint(path), network, rtol=1e-3, atol=1e-6)


def test_half_precision_keeps_what_would_overflow(network, path):
    network.head.bias.data[0] = 1e6
    save_checkpoint(network, path, half=True)
    assert load_checkpoint(path).head.bias[0] == 1e6


def test_a_version_1_file_opens(path):
    shapes = {"attention.gate.weight": (1, 1, 5), "head.weight": (1440, 1, 4), "head.bias": (1440,)}
    for block, length in enumerate((481, 225, 97, 66, 35, 4)):
        shapes.update({f"blocks.{block}.conv.weight": (1, 1, 32), f"blocks.{block}.conv.bias": (1,)})
        shapes.update({f"blocks.{block}.norm.weight": (1, length), f"blocks.{block}.norm.bias": (1, length)})
    tensors = {key: torch.full(shape, 0.5) for key, shape in shapes.items()}
    torch.save(
        {"edgepitch": 1, "state_dict": {**tensors, "edgepitch_description": encoded(VERSION_1_DESCRIPTION)}}, path
    )
    loaded = load_checkpoint(path)
    assert (loaded.description.decoding.threshold, loaded.description.weights.source) == (0.25, "a sample")
    assert (loaded.head.weight == 0.5).all()


def test_a_trainers_keys_are_ignored(network, path):
    other = create_network("etri", SETTINGS).state_dict()
    torch.save({**checkpoint_contents(network), "model": other, "optimizer": {"state": {}}, "step": 9}, path)
    with pytest.warns(EdgepitchWarning, match="under 'state_dict'"):
        assert_same(load_checkpoint(path), network)


def test_a_state_dict_saved_through_ddp_loads(network, path):
    torch.save(nn.ModuleDict({"module": network}).state_dict(), path)
    assert_same(load_checkpoint(path), network)


def test_a_lightning_checkpoint_loads(network, path):
    module = nn.ModuleDict({"net": nn.ModuleDict({"_orig_mod": network}), "metric": nn.Linear(1, 1)})
    torch.save({"state_dict": module.state_dict(), "global_step": 5, "pytorch-lightning_version": "2.4.0"}, path)
    assert_same(load_checkpoint(path), network)


def test_lightnings_hyper_parameters_may_hold_arguments_and_paths(network, path):
    settings = {"args": argparse.Namespace(rate=0.1, data=path.parent)}
    torch.save({"state_dict": network.state_dict(), "hyper_parameters": settings}, path)
    assert_same(load_checkpoint(path), network)


def test_a_state_dict_under_net_loads(network, path):
    torch.save({"net": network.state_dict(), "epoch": 3}, path)
    assert_same(load_checkpoint(path), network)


@pytest.mark.parametrize(("steps", "trained"), [(0, False), (5, True)])
def test_lightnings_steps_count_as_training(path, steps, trained):
    torch.save({"state_dict": create_network("etri", SETTINGS).state_dict(), "global_step": steps}, path)
    assert load_checkpoint(path).description.weights.trained == trained


def test_a_name_gives_seeded_untrained_weights_and_spares_the_callers_seed():
    first = load_checkpoint("crepe-tiny")
    torch.manual_seed(5)
    before = torch.get_rng_state()
    assert_same(load_checkpoint("crepe-tiny"), first, rtol=0, atol=0)
    assert torch.equal(torch.get_rng_state(), before)
    assert not first.description.weights.trained


def test_a_missing_file_lists_the_names(path):
    with pytest.raises(EdgepitchError, match=r"not a file.*crepe-tiny"):
        load_checkpoint(path)


@pytest.mark.parametrize("contents", [{"layer.weight": torch.zeros(2)}, [1, 2], torch.zeros(2), {1: 2}, {"model": 3}])
def test_unknown_contents_are_refused(path, contents):
    torch.save(contents, path)
    assert_refused(path, "no network")


@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.999])
def test_a_truncated_file_is_refused(network, path, share):
    save_checkpoint(network, path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    assert_refused(path, "truncated")


def test_the_size_limit_counts_unpacked_bytes(path, monkeypatch):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data", bytes(100_000))
    monkeypatch.setattr(reading, "LARGEST_BYTES", 10_000)
    assert_refused(path, "the limit is")


@pytest.mark.parametrize("key", ["head.bias", "stray.weight"])
def test_tensors_that_do_not_fit_are_named(network, path, key):
    torch.save({**network.state_dict(), key: torch.zeros(3)}, path)
    assert_refused(path, key)


def test_diverged_weights_are_refused(network, path):
    network.head.bias.data[0] = torch.nan
    save_checkpoint(network, path)
    with pytest.raises(EdgepitchError, match=r"NaN or infinity in head\.bias"):
        load_checkpoint(path)


def test_a_key_chooses_between_two_networks(network, path):
    teacher = create_network("etri", {**SETTINGS, "attention": "eca"})
    torch.save(nn.ModuleDict({"student": network, "teacher": teacher}).state_dict(), path)
    with pytest.warns(EdgepitchWarning, match="under 'student'.*'teacher'.*--key"):
        assert_same(load_checkpoint(path), network)
    assert_same(load_checkpoint(path, key="teacher"), teacher)


def test_a_newer_format_asks_for_an_upgrade(network, path):
    torch.save({**checkpoint_contents(network), "edgepitch": 2}, path)
    with pytest.raises(EdgepitchError, match="Upgrade"):
        load_checkpoint(path)


def test_weights_for_another_framing_are_refused(network, path):
    changed = network.description.to_json().replace('"hop": 80', '"hop": 40')
    torch.save({**network.state_dict(), DESCRIPTION_KEY: encoded(changed)}, path)
    with pytest.raises(EdgepitchError, match="framing"):
        load_checkpoint(path)


def test_a_folder_without_weights_does_not_hide_a_networks_name(network, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "combnet").mkdir()
    assert load_checkpoint("combnet").description.network == "combnet"
    torch.save(network.state_dict(), tmp_path / "combnet" / "pytorch_model.bin")
    assert_same(load_checkpoint("combnet"), network)


def test_a_networks_name_takes_no_key():
    with pytest.raises(EdgepitchError, match="has no key 'ema'"):
        load_checkpoint("etri", key="ema")


def test_a_tracker_takes_a_safetensors_file(network, path):
    save_checkpoint(network, path)
    safetensors.torch.save_file(network.state_dict(), path.with_suffix(".safetensors"))
    tone = np.sin(np.arange(2000, dtype=np.float32) / 5)
    ours, theirs = (Tracker(file).track(tone, 8000) for file in (path, path.with_suffix(".safetensors")))
    np.testing.assert_array_equal(theirs.confidence, ours.confidence)
