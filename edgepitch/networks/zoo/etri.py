"""The ETRI edge network: FCNF0++ with widths that rise with depth, and one layer of channel attention.

The paper gives the size, 5.6 M parameters, but neither the widths nor the attention's settings. Both presets
are reconstructions of that size: A is the cheaper, and B is nearer the paper's timings.
"""

from __future__ import annotations

from typing import Callable, Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from edgepitch.errors import EdgepitchError
from edgepitch.networks.blocks.frame_wise import describe_plus_plus
from edgepitch.networks.blocks.layers import SqueezeExcitation, bottleneck
from edgepitch.networks.blocks.settings import check_choice
from edgepitch.networks.zoo.fcnf0 import WINDOW, FullyConvolutional

PRESETS = {"A": (32, 48, 64, 96, 192, 384), "B": (32, 64, 128, 128, 256, 256)}
MOST_CHANNELS = 1024


class EfficientChannelAttention(nn.Module):
    """ECA: a short convolution along the channels' means."""

    def __init__(self) -> None:
        super().__init__()
        self.gate = nn.Conv1d(1, 1, 5, padding=2, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        return x * self.gate(x.mean(2).unsqueeze(1)).sigmoid().transpose(1, 2)


class EffectiveSqueezeExcitation(nn.Module):
    """eSE: one full layer in place of the bottleneck."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.gate = nn.Linear(channels, channels)

    def forward(self, x: Tensor) -> Tensor:
        return x * F.hardsigmoid(self.gate(x.mean(2))).unsqueeze(2)


class BlockAttention(nn.Module):
    """CBAM: weighs the channels, then the positions, each by their mean and maximum."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.channel_gate = bottleneck(channels)
        self.position_gate = nn.Conv1d(2, 1, 7, padding=3, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        x = x * self.channel_gate(torch.stack((x.mean(2), x.amax(2)), 1)).sum(1).sigmoid().unsqueeze(2)
        return x * self.position_gate(torch.stack((x.mean(1), x.amax(1)), 1)).sigmoid()


ATTENTIONS: dict[str, Callable[[int], nn.Module]] = {
    "none": nn.Identity,
    "se": SqueezeExcitation,
    "cbam": BlockAttention,
    "ese": EffectiveSqueezeExcitation,
    "eca": lambda channels: EfficientChannelAttention(),
}


def _channels(widths: str | Sequence[int]) -> list[int]:
    counts = PRESETS.get(widths) if isinstance(widths, str) else widths
    if not (
        isinstance(counts, (list, tuple))
        and len(counts) == 6
        and all(type(count) is int and 1 <= count <= MOST_CHANNELS for count in counts)
    ):
        raise EdgepitchError(f'widths is {widths!r}. Give "A", "B" or six whole numbers from 1 to {MOST_CHANNELS}.')
    return list(counts)


class Etri(FullyConvolutional):
    paper = "Jeong, Song, Shin and Kim, Efficient pitch-estimation network for edge devices, ETRI Journal 47, 2025"

    def __init__(self, name: str, widths: str | Sequence[int] = "A", attention: str = "eca") -> None:
        super().__init__(name)
        check_choice("attention", attention, ATTENTIONS)
        channels = _channels(widths)
        self.description = describe_plus_plus(name, {"widths": channels, "attention": attention}, WINDOW)
        self.build(channels, layer_norm=True, attention=ATTENTIONS[attention](channels[-1]))
        # PyTorch's first biases outweigh quiet audio, and training then starts with a long plateau.
        for module in self.blocks.modules():
            if isinstance(module, nn.Conv1d) and module.bias is not None:
                nn.init.zeros_(module.bias)
        self.head.weight.data.mul_(0.1)


NETWORKS = {"etri": Etri}
