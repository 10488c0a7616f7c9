import pytest
import torch
from safetensors.torch import save_model
from torch import nn

from edgepitch import EdgepitchError, EdgepitchWarning
from edgepitch.checkpoints import load_weights
from tests.checkpoints.trained import Net, assert_same_weights, load_quietly, trained

WEIGHT_NORMS = {
    "plain": lambda layer, dim: layer,
    "old": nn.utils.weight_norm,
    "new": nn.utils.parametrizations.weight_norm,
}


def assert_refused(contents, path, fault):
    module = trained(seed=9)
    torch.save(contents, path)
    with pytest.raises(EdgepitchError, match=fault):
        load_weights(module, path)
    assert_same_weights(module, trained(seed=9))


@pytest.mark.parametrize(
    ("settings", "fault"),
    [
        ({"depth": 1}, r"missing: blocks\.1\.weight, blocks\.1\.bias\)"),
        ({"depth": 3}, r"not in the network: blocks\.2\.weight, blocks\.2\.bias\)"),
        ({"bins": 7}, r"head\.weight \(\[7, 24\] in the file, \[5, 24\] in the network\)"),
    ],
)
def test_another_size_of_the_network_is_refused_by_name(path, settings, fault):
    assert_refused({"model": trained(**settings).state_dict()}, path, f"under 'model'.*{fault}")


@pytest.mark.parametrize(
    "name", ["attention.in_proj_weight", "gru.weight_ih_l0", "symmetric.weight", "blocks.0.gamma", "conv.weight_scale"]
)
def test_a_part_that_the_module_lacks_is_refused(path, name):
    assert_refused({**trained().state_dict(), name: torch.ones(2)}, path, f"not in the network: {name}")


def test_parameters_without_their_running_statistics_are_refused(path):
    assert_refused(dict(trained().named_parameters()), path, r"missing: norm\.running_mean, norm\.running_var\)")


def test_quantised_integers_are_not_taken_for_weights(path):
    assert_refused({**trained().state_dict(), "head.bias": torch.ones(5, dtype=torch.int8)}, path, r"integer \[5\]")


def test_another_network_is_refused_with_both_lists_of_names(path):
    assert_refused(nn.GRU(1, 1).state_dict(), path, r"needs conv\.weight.*holds weight_ih_l0")


@pytest.mark.parametrize("value", [torch.nan, torch.inf, 1e300])
def test_weights_that_are_not_finite_are_refused(path, value):
    diverged = torch.full((4,), value, dtype=torch.float64)
    assert_refused({**trained().state_dict(), "norm.running_var": diverged}, path, r"infinity in norm\.running_var")


def test_a_mask_may_be_infinite(path):
    network = trained()
    network.register_buffer("mask", nn.Transformer.generate_square_subsequent_mask(3))
    torch.save(network.state_dict(), path)
    assert load_quietly(network, path).key == "."


def test_a_spare_buffer_is_left_with_a_warning(path):
    network, loaded = trained(), Net()
    torch.save({**network.state_dict(), "bin_weight": torch.ones(5)}, path)
    with pytest.warns(EdgepitchWarning, match="Left unused: bin_weight"):
        load_weights(loaded, path)
    assert_same_weights(loaded, network)


def test_a_buffer_that_the_module_no_longer_saves_keeps_its_own_value(path):
    loaded = Net()
    loaded.conv.register_buffer("window", torch.zeros(3), persistent=False)
    torch.save({**trained().state_dict(), "conv.window": torch.ones(3)}, path)
    load_quietly(loaded, path)
    assert not loaded.conv.window.any()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_weights_take_the_modules_precision(path, dtype):
    network, loaded = trained().to(dtype), Net()
    torch.save(network.state_dict(), path)
    load_quietly(loaded, path)
    assert_same_weights(loaded, network.float())


@pytest.mark.filterwarnings("ignore:.*weight_norm.*deprecated")
@pytest.mark.parametrize("dim", [0, 1, None])
@pytest.mark.parametrize("built", WEIGHT_NORMS)
@pytest.mark.parametrize("saved", WEIGHT_NORMS)
def test_weight_normalisation_loads_from_any_form_into_any_other(path, saved, built, dim):
    network, loaded = trained(), Net().eval()
    WEIGHT_NORMS[saved](network.head, dim=dim)
    WEIGHT_NORMS[built](loaded.head, dim=dim)
    for parameter in network.head.parameters():
        parameter.data.normal_()
    torch.save(network.state_dict(), path)
    load_quietly(loaded, path)
    frames = torch.randn(3, 8)
    torch.testing.assert_close(loaded(frames), network(frames), rtol=1e-4, atol=1e-4)


def test_tied_weights_need_one_name_in_the_file(path):
    network, loaded = trained(), Net()
    for each in (network, loaded):
        each.blocks[1].weight = each.blocks[0].weight
    save_model(network, str(path))
    load_quietly(loaded, path)
    assert_same_weights(loaded, network)


def test_a_lazy_layer_takes_the_files_size(path):
    network, loaded = trained(), Net()
    loaded.head = nn.LazyLinear(5)
    torch.save(network.state_dict(), path)
    load_quietly(loaded, path)
    assert_same_weights(loaded, network)


def test_an_attribute_may_be_named_like_a_wrapper(path):
    def build():
        layer = nn.Linear(2, 2)
        layer.module = nn.Linear(2, 2)
        return layer

    network, loaded = build(), build()
    torch.save(network.state_dict(), path)
    load_quietly(loaded, path)
    assert_same_weights(loaded, network)


def test_extra_state_that_is_no_tensor_is_pointed_out(path):
    class Scaled(Net):
        def get_extra_state(self):
            return {"scale": 2}

        def set_extra_state(self, state):
            raise AssertionError

    torch.save(Scaled().state_dict(), path)
    with pytest.warns(EdgepitchWarning, match="constructor: _extra_state"):
        load_weights(Scaled(), path)
