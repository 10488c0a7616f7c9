"""CREPE: six convolutions of a 64 ms frame. Full, tiny and "++"."""

from __future__ import annotations

from typing import Callable, ClassVar, Iterator, NamedTuple

from torch import Tensor, nn

from edgepitch.description import Bins
from edgepitch.networks.blocks.frame_wise import (
    PENN_BINS,
    PENN_PAPER,
    PENN_RADIUS,
    FrameWise,
    describe_plain,
    describe_plus_plus,
)
from edgepitch.networks.blocks.layers import SlowBatchNorm, bin_head, named
from edgepitch.networks.blocks.long_convolution import LongConvolution
from edgepitch.networks.blocks.settings import check_choice, scaled
from edgepitch.networks.upstream import Converted, Tensors, Upstream, renamed

CHANNELS = (1024, 128, 128, 128, 256, 512)
BINS = Bins(360, 10 * 2 ** (1997.3794084376191 / 1200), 20.0)
RADIUS = 4
NORM_EPS = 1e-3
DROPOUT = 0.25
LAST_LENGTH = 4


class Stage(NamedTuple):
    """The geometry of one block. ``length`` is that of the convolution's output, which pooling then halves."""

    inputs: int
    outputs: int
    kernel: int
    stride: int
    padding: tuple[int, int]
    length: int

    def pad(self) -> nn.Module:
        return nn.ConstantPad1d(self.padding, 0.0)

    def conv(self) -> nn.Module:
        return LongConvolution(self.inputs, self.outputs, self.kernel, self.stride)


def stages(channels: list[int]) -> Iterator[Stage]:
    """The shapes of CREPE's six convolutions, with these numbers of channels."""
    yield Stage(1, channels[0], 512, 4, (254, 254), 256)
    for index in range(1, len(channels)):
        yield Stage(channels[index - 1], channels[index], 64, 1, (31, 32), 256 >> index)


class CrepeShaped(FrameWise):
    """Six blocks with CREPE's geometry, and a linear head."""

    def build(self, channels: list[int], block: Callable[[Stage], nn.Module]) -> None:
        self.blocks = nn.Sequential(*map(block, stages(channels)))
        self.head = bin_head(channels[-1] * LAST_LENGTH, self.description.bins.count)

    def score(self, samples: Tensor) -> Tensor:
        return self.head(self.blocks(samples).flatten(1))


def _block(stage: Stage, norm: nn.Module, dropout: nn.Module | None = None) -> nn.Module:
    return named(pad=stage.pad(), conv=stage.conv(), relu=nn.ReLU(), norm=norm, pool=nn.MaxPool1d(2), dropout=dropout)


class Crepe(CrepeShaped):
    """The "penn" variant has that project's bins, decoder and batch-norm epsilon."""

    paper = "Kim, Salamon, Li and Bello, CREPE: a convolutional representation for pitch estimation, ICASSP 2018"
    channels: ClassVar[tuple[int, ...]] = CHANNELS

    def __init__(self, name: str, variant: str = "original", width: float = 1.0) -> None:
        super().__init__(name)
        variants = {"original": (BINS, RADIUS, NORM_EPS), "penn": (PENN_BINS, PENN_RADIUS, 1e-5)}
        check_choice("variant", variant, variants)
        bins, radius, eps = variants[variant]
        self.description = describe_plain(name, {"variant": variant, "width": width}, bins, radius)
        self.build(
            scaled(self.channels, width),
            lambda stage: _block(stage, SlowBatchNorm(stage.outputs, eps), nn.Dropout(DROPOUT)),
        )


class CrepeTiny(Crepe):
    channels = tuple(count // 8 for count in CHANNELS)


class CrepePlusPlus(CrepeShaped):
    paper = PENN_PAPER

    def __init__(self, name: str, width: float = 1.0) -> None:
        super().__init__(name)
        self.description = describe_plus_plus(name, {"width": width})
        self.build(scaled(CHANNELS, width), lambda stage: _block(stage, nn.LayerNorm([stage.outputs, stage.length])))


def _from_torchcrepe(tensors: Tensors) -> Converted:
    names = {"classifier": "head"}
    for index in range(len(CHANNELS)):
        names.update({f"conv{index + 1}": f"blocks.{index}.conv", f"conv{index + 1}_BN": f"blocks.{index}.norm"})
    ours = {key: value.squeeze(3) if value.ndim == 4 else value for key, value in renamed(tensors, names).items()}
    # torchcrepe flattens position by position; reordering the head's columns spares the graph a transpose.
    ours["head.weight"] = ours["head.weight"].unflatten(1, (LAST_LENGTH, -1)).transpose(1, 2).flatten(1)
    first = len(ours["blocks.0.conv.weight"])
    if first == CrepeTiny.channels[0]:
        return Converted("crepe-tiny", {}, ours)
    return Converted("crepe", {"width": first / CHANNELS[0]}, ours)


def _penn_names(first: int) -> dict[str, str]:
    names = {f"{first + 7}": "head"}
    for index in range(len(CHANNELS)):
        names.update({f"{first + index}.1": f"blocks.{index}.conv", f"{first + index}.3": f"blocks.{index}.norm"})
    return names


NETWORKS = {"crepe": Crepe, "crepe-tiny": CrepeTiny, "crepe++": CrepePlusPlus}
UPSTREAM = (
    Upstream("torchcrepe", ("conv1.weight", "conv6_BN.running_var", "classifier.weight"), _from_torchcrepe),
    Upstream(
        "penn CREPE",
        ("1.1.weight", "6.3.running_var", "8.weight"),
        lambda tensors: Converted("crepe", {"variant": "penn"}, renamed(tensors, _penn_names(1))),
    ),
    Upstream(
        "penn CREPE++",
        ("0.1.weight", "5.3.weight", "7.weight"),
        lambda tensors: Converted("crepe++", {}, renamed(tensors, _penn_names(0))),
    ),
)
