"""The published networks' targets and losses.

Logits are ``[..., bins]`` and labels ``[...]`` in hertz: 0 if unvoiced, NaN if unknown. A pitch beyond the bins counts
as unknown, since no target could teach it. Each loss is a mean over the frames that it can use, and a zero that still
has a gradient where there are none.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from edgepitch.description import Bins

BLUR_CENTS = 25


class Labels(NamedTuple):
    """Pitch labels on a network's axis of bins."""

    position: Tensor  # in bins; 0 unless voiced
    voiced: Tensor
    known: Tensor


def locate(hz: Tensor, bins: Bins) -> Labels:
    """Labels in hertz as positions among the bins. A pitch outside them counts as unknown."""
    position = torch.log2(hz.float() / bins.first_hz) * (1200 / bins.cents)
    voiced = (position > -0.5) & (position < bins.count - 0.5)
    return Labels(position.masked_fill(~voiced, 0), voiced, voiced | (hz == 0))


def mean_where(losses: Tensor, usable: Tensor) -> Tensor:
    """The mean of the usable losses, or 0 if there are none."""
    return (losses * usable).sum() / usable.sum().clamp(min=1)


def gaussian(position: Tensor, bins: Bins) -> Tensor:
    """A bell of height 1 on the exact pitch. Centring it on the bin below, as penn does, biases estimates down."""
    distance = (torch.arange(bins.count, device=position.device) - position.unsqueeze(-1)) * (bins.cents / BLUR_CENTS)
    # Cut before the tails turn subnormal, which slows a CPU severalfold.
    return torch.exp(-0.5 * distance.square().clamp(max=100))


def blurred_binary_loss(logits: Tensor, hz: Tensor, bins: Bins) -> Tensor:
    """CREPE's: binary cross-entropy against a bell, on voiced frames alone."""
    labels = locate(hz, bins)
    losses = F.binary_cross_entropy_with_logits(logits, gaussian(labels.position, bins), reduction="none")
    return mean_where(losses.mean(-1), labels.voiced)


def blurred_categorical_loss(logits: Tensor, hz: Tensor, bins: Bins) -> Tensor:
    """The "++" recipe's: cross-entropy against a bell.

    For an unvoiced frame the papers put the bell on a random bin. Its mean, a flat target, teaches the same without
    the noise.
    """
    labels = locate(hz, bins)
    flat = math.sqrt(2 * math.pi) * BLUR_CENTS / bins.cents / bins.count
    target = torch.where(labels.voiced.unsqueeze(-1), gaussian(labels.position, bins), flat)
    return mean_where(-(target * logits.log_softmax(-1)).sum(-1), labels.known)


def one_hot_binary_loss(logits: Tensor, hz: Tensor, bins: Bins, positive_weight: float = 1.0) -> Tensor:
    """Binary cross-entropy against the nearest bin, or against none where a frame is unvoiced."""
    labels = locate(hz, bins)
    target = F.one_hot(labels.position.round().long(), bins.count) * labels.voiced.unsqueeze(-1)
    losses = F.binary_cross_entropy_with_logits(
        logits, target.to(logits.dtype), pos_weight=logits.new_tensor(positive_weight), reduction="none"
    )
    return mean_where(losses.mean(-1), labels.known)


def one_hot_categorical_loss(logits: Tensor, voicing: Tensor, hz: Tensor, bins: Bins) -> Tensor:
    """Cross-entropy over the bins and an unvoiced class, factored into voicing and pitch given voicing."""
    labels = locate(hz, bins)
    pitch = -logits.log_softmax(-1).gather(-1, labels.position.round().long().unsqueeze(-1)).squeeze(-1)
    decision = F.binary_cross_entropy_with_logits(voicing, labels.voiced.to(voicing.dtype), reduction="none")
    return mean_where(decision + pitch * labels.voiced, labels.known)
