"""FCNF0 and FCNF0++: seven unpadded convolutions of 993 samples at 8 kHz."""

from __future__ import annotations

from typing import Sequence

from torch import Tensor, nn

from edgepitch.description import Bins
from edgepitch.networks.blocks.frame_wise import PENN_PAPER, PENN_RADIUS, FrameWise, describe_plain, describe_plus_plus
from edgepitch.networks.blocks.layers import SlowBatchNorm, named
from edgepitch.networks.blocks.long_convolution import LongConvolution
from edgepitch.networks.blocks.settings import scaled
from edgepitch.networks.upstream import Converted, Upstream, renamed

#: Samples 16 to 1008 of the papers' 1024-sample window are all that the network reads.
WINDOW = 993
CHANNELS = (256, 32, 32, 128, 256, 512)
KERNEL = 32
POOLED_BLOCKS = 3


class FullyConvolutional(FrameWise):
    """Six blocks, optional attention, and a convolution over the four positions that remain."""

    def build(self, channels: Sequence[int], *, layer_norm: bool, attention: nn.Module | None = None) -> None:
        self.blocks = nn.Sequential()
        length = WINDOW
        for index, (inputs, outputs) in enumerate(zip((1, *channels), channels)):
            pooled = index < POOLED_BLOCKS
            length = (length - KERNEL + 1) // (2 if pooled else 1)
            block = named(
                conv=LongConvolution(inputs, outputs, KERNEL),
                relu=nn.ReLU(),
                pool=nn.MaxPool1d(2) if pooled else None,
                norm=nn.LayerNorm([outputs, length]) if layer_norm else SlowBatchNorm(outputs),
            )
            self.blocks.append(block)
        self.attention = attention or nn.Identity()
        self.head = LongConvolution(channels[-1], self.description.bins.count, length)

    def score(self, samples: Tensor) -> Tensor:
        return self.head(self.attention(self.blocks(samples))).flatten(1)


class Fcnf0(FullyConvolutional):
    paper = "Ardaillon and Roebel, Fully-convolutional network for pitch estimation of speech signals, Interspeech 2019"

    def __init__(self, name: str, width: float = 1.0) -> None:
        super().__init__(name)
        self.description = describe_plain(name, {"width": width}, Bins(486, 30.0, 12.5), PENN_RADIUS, 8000, WINDOW)
        self.build(scaled(CHANNELS, width), layer_norm=False)


class Fcnf0PlusPlus(FullyConvolutional):
    paper = PENN_PAPER

    def __init__(self, name: str, width: float = 1.0) -> None:
        super().__init__(name)
        self.description = describe_plus_plus(name, {"width": width}, WINDOW)
        self.build(scaled(CHANNELS, width), layer_norm=True)


def _penn_names(first: int) -> dict[str, str]:
    names = {f"{first + 6}": "head"}
    for index in range(len(CHANNELS)):
        names[f"{first + index}.0"] = f"blocks.{index}.conv"
        names[f"{first + index}.{3 if index < POOLED_BLOCKS else 2}"] = f"blocks.{index}.norm"
    return names


NETWORKS = {"fcnf0": Fcnf0, "fcnf0++": Fcnf0PlusPlus}
UPSTREAM = (
    Upstream(
        "penn FCNF0",
        ("1.0.weight", "6.2.running_var", "7.weight"),
        lambda tensors: Converted("fcnf0", {}, renamed(tensors, _penn_names(1))),
    ),
    Upstream(
        "penn FCNF0++",
        ("0.0.weight", "5.2.weight", "6.weight"),
        lambda tensors: Converted("fcnf0++", {}, renamed(tensors, _penn_names(0))),
    ),
)
