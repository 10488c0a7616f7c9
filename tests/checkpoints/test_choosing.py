import hashlib

import pytest
import torch
from torch import nn
from torch.optim.swa_utils import AveragedModel

from edgepitch import EdgepitchError, EdgepitchWarning
from edgepitch.checkpoints import load_weights
from tests.checkpoints.trained import Net, assert_same_weights, load_quietly, trained

#: How a network and its average are saved, and their keys.
PAIRS = {
    "two keys": (lambda net, ema: {"ema": ema.state_dict(), "weights": net.state_dict()}, "weights", "ema"),
    "SWA": (lambda net, ema: {"swa": AveragedModel(ema).state_dict(), "net": net.state_dict()}, "net", "swa.module"),
    "one state dict": (
        lambda net, ema: {"state_dict": nn.ModuleDict({"model_ema": ema, "model": net}).state_dict()},
        "state_dict.model",
        "state_dict.model_ema",
    ),
    "inside": (lambda net, ema: {**net.state_dict(), **ema.state_dict(prefix="ema.")}, ".", "ema"),
    "inside a wrapper's name": (lambda net, ema: {**net.state_dict(), "module": ema.state_dict()}, ".", "module"),
    "a usual key": (lambda net, ema: {"best": ema.state_dict(), "model": net.state_dict()}, "model", "best"),
}


@pytest.mark.parametrize("wrapped", [False, True], ids=["bare", "in a wrapper"])
@pytest.mark.parametrize("pair", PAIRS)
def test_the_set_taken_is_told_and_a_key_chooses(path, pair, wrapped):
    contents, first, second = PAIRS[pair]
    network, average, loaded = trained(0), trained(1), Net()
    module = nn.ModuleDict({"model": loaded}) if wrapped else loaded
    torch.save(contents(network, average), path)

    with pytest.warns(EdgepitchWarning, match=f"Took the weights .*'{first}'.*Others fit too: '{second}'.*--key"):
        taken = load_weights(module, path)
    assert (taken.key, taken.others) == (first, (second,))
    assert_same_weights(loaded, network)
    for key, expected in ((second, average), (first, network)):
        assert load_quietly(module, path, key).source.endswith(f", key {key}")
        assert_same_weights(loaded, expected)


@pytest.mark.parametrize("key", ["ema", "state_dict.ema", "ema.module", "state_dict.ema.module."])
def test_a_key_may_be_a_part_of_the_whole(path, key):
    torch.save({"state_dict": nn.ModuleDict({"net": trained(0), "ema": AveragedModel(trained(1))}).state_dict()}, path)
    assert load_quietly(Net(), path, key).key == "state_dict.ema.module"


def test_a_key_that_leaves_a_choice_still_warns(path):
    torch.save({"state_dict": nn.ModuleDict({"student": trained(0), "teacher": trained(1)}).state_dict()}, path)
    with pytest.warns(EdgepitchWarning, match=r"Others fit too: 'state_dict\.teacher'"):
        load_weights(Net(), path, "state_dict")


def test_a_wrong_key_lists_the_right_ones(path):
    torch.save({"model": trained(0).state_dict(), "ema": trained(1).state_dict()}, path)
    with pytest.raises(EdgepitchError, match=r"Did you mean 'ema'\? Choose from: model, ema\."):
        load_weights(Net(), path, "emma")


def test_equal_copies_are_no_choice(path):
    torch.save({"model": trained().state_dict(), "best": trained().state_dict()}, path)
    taken = load_quietly(Net(), path)
    assert taken.source == f"model.pt (SHA-256 {hashlib.sha256(path.read_bytes()).hexdigest()[:16]})"


@pytest.mark.parametrize("prefix", ["model.", ""], ids=["beside", "inside"])
def test_an_average_of_the_parameters_alone_is_pointed_out_and_never_completed(path, prefix):
    network, loaded = trained(0), Net()
    torch.save({**network.state_dict(prefix=prefix), "ema": dict(trained(1).named_parameters())}, path)
    with pytest.warns(EdgepitchWarning, match=r"Left unused: ema\.conv\.weight"):
        load_weights(loaded, path)
    assert_same_weights(loaded, network)
    with pytest.raises(EdgepitchError, match=r"under 'ema' \(missing: norm\.running_mean"):
        load_weights(loaded, path, "ema")


def test_the_set_that_fits_wins_over_the_usual_key(path):
    torch.save({"model": trained(bins=9).state_dict(), "student": trained().state_dict()}, path)
    with pytest.warns(EdgepitchWarning, match=r"under 'student'.*Left unused: model\.conv\.weight"):
        load_weights(Net(), path)
    load_quietly(Net(), path, "student")


@pytest.mark.parametrize("key", [None, "ema"])
def test_a_module_is_not_fitted_to_its_own_part_of_a_larger_network(path, key):
    torch.save({"ema": trained().state_dict()}, path)
    part = nn.ModuleDict({"blocks": Net().blocks})
    with pytest.raises(EdgepitchError, match=r"not in the network: ema\.conv\.weight.*--key ema\.blocks"):
        load_weights(part, path, key)
    load_quietly(part, path, "ema.blocks")
    assert_same_weights(part["blocks"], trained().blocks)


def test_a_spare_tensor_beside_a_modules_only_attribute_is_pointed_out(path):
    module = nn.ModuleDict({"blocks": Net().blocks})
    torch.save({**module.state_dict(), "temperature": torch.ones(1)}, path)
    with pytest.warns(EdgepitchWarning, match="Left unused: temperature"):
        load_weights(module, path)


def test_a_module_without_weights_is_refused(path):
    torch.save(trained().state_dict(), path)
    with pytest.raises(EdgepitchError, match="ReLU has no parameters"):
        load_weights(nn.ReLU(), path)
