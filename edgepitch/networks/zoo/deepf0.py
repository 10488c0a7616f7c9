"""DeepF0 and DeepF0++: four residual blocks of dilated causal convolutions, at the full sample rate."""

from __future__ import annotations

from torch import Tensor, nn
from torch.nn.utils.parametrizations import weight_norm

from edgepitch.networks.blocks.frame_wise import (
    PENN_BINS,
    PENN_PAPER,
    PENN_RADIUS,
    WINDOW,
    FrameWise,
    describe_plain,
    describe_plus_plus,
)
from edgepitch.networks.blocks.layers import named
from edgepitch.networks.blocks.settings import scaled
from edgepitch.networks.upstream import Converted, Tensors, Upstream, renamed

CHANNELS = 128
KERNEL = 64
DILATIONS = (1, 2, 4, 8)
POOL = 64


def _causal(inputs: int, outputs: int, dilation: int = 1) -> nn.Module:
    return named(
        pad=nn.ConstantPad1d(((KERNEL - 1) * dilation, 0), 0.0),
        conv=nn.Conv1d(inputs, outputs, KERNEL, dilation=dilation),
    )


class Residual(nn.Module):
    def __init__(self, channels: int, dilation: int, layer_norm: bool) -> None:
        super().__init__()
        self.dilated = _causal(channels, channels, dilation)
        self.norm = nn.LayerNorm([channels, WINDOW]) if layer_norm else nn.Identity()
        mix = nn.Conv1d(channels, channels, 1)
        self.mix = mix if layer_norm else weight_norm(mix)

    def forward(self, x: Tensor) -> Tensor:
        return (x + self.mix(self.norm(self.dilated(x).relu()))).relu()


class Dilated(FrameWise):
    def build(self, width: float, *, layer_norm: bool) -> None:
        (channels,) = scaled([CHANNELS], width)
        self.stem = _causal(1, channels)
        self.blocks = nn.Sequential(*(Residual(channels, dilation, layer_norm) for dilation in DILATIONS))
        self.pool = nn.AvgPool1d(POOL)
        self.head = nn.Linear(channels * WINDOW // POOL, self.description.bins.count)

    def score(self, samples: Tensor) -> Tensor:
        return self.head(self.pool(self.blocks(self.stem(samples))).flatten(1))


class DeepF0(Dilated):
    paper = (
        "Singh, Wang and Qiu, DeepF0: end-to-end fundamental frequency estimation for music and speech signals, "
        "ICASSP 2021"
    )

    def __init__(self, name: str, width: float = 1.0) -> None:
        super().__init__(name)
        self.description = describe_plain(name, {"width": width}, PENN_BINS, PENN_RADIUS)
        self.build(width, layer_norm=False)


class DeepF0PlusPlus(Dilated):
    paper = PENN_PAPER

    def __init__(self, name: str, width: float = 1.0) -> None:
        super().__init__(name)
        self.description = describe_plus_plus(name, {"width": width})
        self.build(width, layer_norm=True)


def _from_penn(tensors: Tensors, first: int, block: dict[str, str]) -> Tensors:
    names = {f"{first}": "stem.conv", f"{first + 7}": "head"}
    for index in range(len(DILATIONS)):
        names.update({f"{first + 1 + index}.{old}": f"blocks.{index}.{new}" for old, new in block.items()})
    return renamed(tensors, names)


_PLAIN_BLOCK = {
    "0": "dilated.conv",
    "2": "mix",
    "2.weight_g": "mix.parametrizations.weight.original0",
    "2.weight_v": "mix.parametrizations.weight.original1",
}
_PLUS_PLUS_BLOCK = {"0": "dilated.conv", "2": "norm", "3": "mix"}

NETWORKS = {"deepf0": DeepF0, "deepf0++": DeepF0PlusPlus}
UPSTREAM = (
    Upstream(
        "penn DeepF0",
        ("1.weight", "5.2.weight_g", "8.weight"),
        lambda tensors: Converted("deepf0", {}, _from_penn(tensors, 1, _PLAIN_BLOCK)),
    ),
    Upstream(
        "penn DeepF0++",
        ("0.weight", "4.3.weight", "7.weight"),
        lambda tensors: Converted("deepf0++", {}, _from_penn(tensors, 0, _PLUS_PLUS_BLOCK)),
    ),
)
