"""Layers that several networks share. Tensors are ``[batch, channels, positions]``."""

from __future__ import annotations

import math
from collections import OrderedDict

import torch
from torch import Tensor, nn


def named(**layers: nn.Module | None) -> nn.Sequential:
    """A chain whose weights are stored by name, so that leaving a layer out renames nothing."""
    return nn.Sequential(OrderedDict((name, layer) for name, layer in layers.items() if layer is not None))


def bottleneck(channels: int) -> nn.Sequential:
    """The two layers of squeeze-and-excitation, on ``[batch, channels]``."""
    hidden = max(1, channels // 16)
    return nn.Sequential(nn.Linear(channels, hidden, bias=False), nn.ReLU(), nn.Linear(hidden, channels, bias=False))


def bin_head(inputs: int, bins: int) -> nn.Linear:
    """Logits that start at the odds of one bin among all. From even odds, training first spends long on a plateau."""
    head = nn.Linear(inputs, bins)
    nn.init.constant_(head.bias, -math.log(bins))
    return head


class SqueezeExcitation(nn.Module):
    """Scales each channel by a gate that is computed from all the channels' means."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.gate = bottleneck(channels)

    def forward(self, x: Tensor) -> Tensor:
        return x * self.gate(x.mean(2)).sigmoid().unsqueeze(2)


class Snake(nn.Module):
    """``x + sin²(ax) / a``, with ``a`` fixed."""

    def __init__(self, a: float = 1.0) -> None:
        super().__init__()
        self.a = a

    def forward(self, x: Tensor) -> Tensor:
        sine = torch.sin(self.a * x)
        return x + sine * sine / self.a


class SlowBatchNorm(nn.BatchNorm1d):
    """The papers' momentum of 0.01, approached from above so that a short run also ends with usable statistics."""

    def forward(self, x: Tensor) -> Tensor:
        if self.training and self.num_batches_tracked is not None:
            self.momentum = max(0.01, 10 / (10 + int(self.num_batches_tracked)))
        return super().forward(x)
