"""HarmoF0: convolutions of a log-frequency spectrogram, dilated to reach each pitch's harmonics.

Tensors are ``[clips, channels, frames, bins]``.
"""

from __future__ import annotations

import math
from typing import Callable

from torch import Tensor, nn
from torch.nn import functional as F

from edgepitch.description import Bins, Context, Decoding, Framing, FrontEndSpec, ModelDescription
from edgepitch.frontends import log_spectrum
from edgepitch.networks.base import Network
from edgepitch.networks.blocks.layers import named
from edgepitch.networks.blocks.losses import one_hot_binary_loss
from edgepitch.networks.blocks.settings import check_choice, scaled
from edgepitch.networks.upstream import Converted, Tensors, Upstream, renamed

OCTAVE = log_spectrum.BINS_PER_OCTAVE
BINS = Bins(log_spectrum.BIN_COUNT, log_spectrum.FIRST_HZ, 1200 / OCTAVE)
CHANNELS = (32, 64, 128, 128, 64)
HARMONIC_OFFSETS = tuple(round(OCTAVE * math.log2(harmonic)) for harmonic in range(1, 13))
POSITIVE_WEIGHT = 20
#: The authors' code scales its loss, and their limit on the gradient's norm assumes so.
LOSS_SCALE = 1000


class MultipleRateDilated(nn.Module):
    """MRDC: each bin sums a 1×1 convolution at each of its harmonics. One beyond the top bin loses its bias too."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.taps = nn.ModuleList(nn.Conv2d(channels, channels, 1) for _ in HARMONIC_OFFSETS)

    def forward(self, x: Tensor) -> Tensor:
        total, *overtones = (tap(x) for tap in self.taps)
        for overtone, offset in zip(overtones, HARMONIC_OFFSETS[1:]):
            total = total + F.pad(overtone[..., offset:], (0, offset))
        return total


def _three_taps(channels: int, dilation: int, padding: int) -> nn.Module:
    return nn.Conv2d(channels, channels, (1, 3), dilation=(1, dilation), padding=(0, padding))


HARMONIC_LAYERS: dict[str, Callable[[int], nn.Module]] = {
    "mrdc": MultipleRateDilated,
    "frdc": lambda channels: named(pad=nn.ZeroPad2d((0, 2 * OCTAVE, 0, 0)), conv=_three_taps(channels, OCTAVE, 0)),
    "sd": lambda channels: _three_taps(channels, OCTAVE, OCTAVE),
    "plain": lambda channels: _three_taps(channels, 1, 1),
}


def _block(inputs: int, outputs: int, time_kernel: int, harmonic_layer: str) -> nn.Module:
    return named(
        conv=nn.Conv2d(inputs, outputs, (time_kernel, 3), padding=(time_kernel // 2, 1)),
        conv_relu=nn.ReLU(),
        harmonic=HARMONIC_LAYERS[harmonic_layer](outputs),
        harmonic_relu=nn.ReLU(),
        norm=nn.BatchNorm2d(outputs),
    )


class HarmoF0(Network):
    """``kernel`` is that of the convolution that opens each later block, as frames by bins."""

    paper = "Wei, Li, Yu and Li, HarmoF0: logarithmic scale dilated convolution for pitch estimation, ICME 2022"

    def __init__(
        self,
        name: str,
        first_block: str = "mrdc",
        later_blocks: str = "sd",
        kernel: str = "3x3",
        hop: int = 160,
        width: float = 1.0,
    ) -> None:
        super().__init__(name)
        check_choice("first_block", first_block, HARMONIC_LAYERS)
        check_choice("later_blocks", later_blocks, HARMONIC_LAYERS)
        check_choice("kernel", kernel, ("3x3", "1x3"))
        check_choice("hop", hop, (160, 320))
        *channels, hidden = scaled(CHANNELS, width)
        time_kernel = int(kernel[0])
        later = [_block(inputs, outputs, time_kernel, later_blocks) for inputs, outputs in zip(channels, channels[1:])]
        self.blocks = nn.Sequential(_block(1, channels[0], 3, first_block), *later)
        self.head = named(hidden=nn.Conv2d(channels[-1], hidden, 1), relu=nn.ReLU(), output=nn.Conv2d(hidden, 1, 1))
        reach = 1 + len(later) * (time_kernel // 2)
        self.description = ModelDescription(
            name,
            {"first_block": first_block, "later_blocks": later_blocks, "kernel": kernel, "hop": hop, "width": width},
            Framing(log_spectrum.SAMPLE_RATE, hop, log_spectrum.WINDOW, log_spectrum.WINDOW // 2),
            FrontEndSpec("log_spectrum", (BINS.count,)),
            BINS,
            Decoding("sigmoid", 0, "peak", threshold=0.5),
            Context(past=reach, future=reach),
        )

    def forward(self, features: Tensor) -> Tensor:
        return self.head(self.blocks(features.unsqueeze(1))).squeeze(1)

    def loss(self, scores: Tensor, hz: Tensor) -> Tensor:
        return LOSS_SCALE * one_hot_binary_loss(scores, hz, BINS, POSITIVE_WEIGHT)


def _from_upstream(tensors: Tensors) -> Converted:
    names = {"conv_5": "head.hidden", "conv_6": "head.output", "block_1.2.conv_list": "blocks.0.harmonic.taps"}
    for index in range(4):
        for old, new in (("0", "conv"), ("2", "harmonic"), ("4", "norm")):
            names[f"block_{index + 1}.{old}"] = f"blocks.{index}.{new}"
    used = {key: value for key, value in tensors.items() if not key.startswith("waveform_to_logspecgram.")}
    return Converted("harmof0", {"kernel": f"{tensors['block_2.0.weight'].shape[2]}x3"}, renamed(used, names))


NETWORKS = {"harmof0": HarmoF0}
UPSTREAM = (Upstream("HarmoF0", ("block_1.2.conv_list.0.weight", "block_2.0.weight", "conv_6.weight"), _from_upstream),)
