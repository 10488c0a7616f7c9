import math

import pytest
import torch

from edgepitch.description import Bins
from edgepitch.networks.blocks import losses

BINS = Bins(120, 100.0, 25.0)
LOSSES = {
    "blurred binary": losses.blurred_binary_loss,
    "blurred categorical": losses.blurred_categorical_loss,
    "one-hot binary": losses.one_hot_binary_loss,
    "one-hot categorical": lambda logits, hz, bins: losses.one_hot_categorical_loss(logits, logits.mean(-1), hz, bins),
}
each_loss = pytest.mark.parametrize("loss", LOSSES.values(), ids=list(LOSSES))


def loss_and_gradient(loss, hz):
    logits = torch.zeros(1, len(hz), BINS.count, requires_grad=True)
    value = loss(logits, torch.tensor([hz]), BINS)
    value.backward()
    return value.item(), logits.grad[0]


def test_the_bell_is_25_cents_wide_and_centred_between_bins():
    bell = losses.gaussian(torch.tensor(10.5), BINS)
    assert bell[10] == bell[11] == pytest.approx(math.exp(-1 / 8))
    assert losses.gaussian(torch.tensor(10.0), BINS)[9:11].tolist() == pytest.approx([math.exp(-1 / 2), 1])


@each_loss
def test_the_true_bin_is_raised_most(loss):
    assert loss_and_gradient(loss, [200.0])[1].argmin() == 48


@each_loss
def test_unknown_and_out_of_range_labels_change_nothing(loss):
    value, gradient = loss_and_gradient(loss, [200.0, math.nan, 50.0, 5000.0])
    assert value == pytest.approx(loss_and_gradient(loss, [200.0])[0])
    assert not gradient[1:].any()


@each_loss
def test_no_usable_frame_gives_zero_with_a_gradient(loss):
    value, gradient = loss_and_gradient(loss, [math.nan, math.nan])
    assert value == 0
    assert not gradient.any()


def test_each_recipe_treats_unvoiced_frames_in_its_own_way():
    unvoiced = [0.0] * 50
    assert not loss_and_gradient(losses.blurred_binary_loss, unvoiced)[1].any()
    assert (loss_and_gradient(losses.one_hot_binary_loss, unvoiced)[1] > 0).all()
    flat, voiced = (loss_and_gradient(losses.blurred_categorical_loss, hz) for hz in (unvoiced, [200.0]))
    assert flat[0] == pytest.approx(voiced[0])  # it weighs as much, and flat logits are its optimum
    assert flat[1].abs().max() < 1e-8


def test_the_positive_weight_scales_the_true_bin_alone():
    value = losses.one_hot_binary_loss(torch.zeros(1, BINS.count), torch.tensor([200.0]), BINS, positive_weight=20)
    assert value.item() == pytest.approx(math.log(2) * (119 + 20) / 120)
