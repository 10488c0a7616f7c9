"""MF-PAM and MF-PAM-S: strided Snake convolutions of the waveform, fused across five time scales.

Tensors are ``[clips, channels, time]``.
"""

from __future__ import annotations

from typing import ClassVar, Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from edgepitch.description import Bins, Context, Decoding, Framing, FrontEndSpec, ModelDescription
from edgepitch.errors import EdgepitchError
from edgepitch.networks.base import Network
from edgepitch.networks.blocks.layers import SlowBatchNorm, Snake, bin_head, named
from edgepitch.networks.blocks.losses import one_hot_binary_loss
from edgepitch.networks.blocks.settings import check_choice
from edgepitch.networks.upstream import Converted, Tensors, Upstream, renamed

HOP = 128
BINS = Bins(360, 32.7, 25.0)
CHANNELS = (6, 12, 24, 48, 96)
#: Without non-periodic units the paper widens the first two stages to keep their size, but does not say how.
WIDENED_CHANNELS = (9, 17, 24, 48, 96)
KERNELS = (4, 4, 8, 8, 12)
PERIODIC_A = (17, 13, 11, 7, 5)
NON_PERIODIC_A = 0.2
FUSED = 48
LEVELS = 5
ABLATIONS = ("none", "no-pnp", "no-bifpn", "no-multi-level")
#: Frames that the convolutions reach. The LSTM remembers further back, so each call replays a second for it.
REACH_BACK, REACH_AHEAD = 24, 21
LSTM_REPLAY = 128


def _interleave(even: Tensor, odd: Tensor) -> Tensor:
    return torch.stack((even, odd), 3).flatten(2)


class Upsampler(nn.Module):
    """Doubles the sample rate twice, with a fixed windowed sinc."""

    sinc: Tensor

    def __init__(self, taps: int = 112) -> None:
        super().__init__()
        middles = torch.arange(taps, dtype=torch.float64) + 0.5
        sinc = torch.sinc(middles - taps / 2) * torch.sin(torch.pi * middles / taps) ** 2
        self.register_buffer("sinc", sinc.float().view(1, 1, taps), persistent=False)
        self.padding = (taps // 2 - 1, taps // 2)

    def forward(self, x: Tensor) -> Tensor:
        for _ in range(2):
            x = _interleave(x, F.conv1d(F.pad(x, self.padding), self.sinc))
        return x


def _unit(inputs: int, outputs: int, kernel: int, a: float) -> nn.Module:
    strided, mix = nn.Conv1d(inputs, outputs, kernel, stride=4), nn.Conv1d(outputs, outputs, 1)
    with torch.no_grad():
        for conv in (strided, mix):
            scale = (conv.weight.std() / 0.1).sqrt()
            for parameter in conv.parameters():
                parameter.div_(scale)
    return named(strided=strided, relu=nn.ReLU(), mix=mix, snake=Snake(a))


class Stage(nn.Module):
    """A periodic unit, and beside it in the first two stages a non-periodic one."""

    def __init__(self, inputs: int, outputs: int, kernel: int, a: float, paired: bool) -> None:
        super().__init__()
        self.periodic = _unit(inputs, outputs, kernel, a)
        self.non_periodic = _unit(inputs, outputs, kernel, NON_PERIODIC_A) if paired else None

    def forward(self, x: Tensor) -> Tensor:
        return self.periodic(x) if self.non_periodic is None else self.periodic(x) + self.non_periodic(x)


class Separable(nn.Module):
    """The published model stores 5×5 depthwise kernels, and counts them, though only the middle column meets data."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.channels = channels
        self.depthwise = nn.Parameter(torch.empty(channels, 1, 5, 5).uniform_(-0.2, 0.2))
        self.pointwise = nn.Conv1d(channels, FUSED, 1)
        self.norm = SlowBatchNorm(FUSED, eps=1e-3)

    def forward(self, x: Tensor) -> Tensor:
        return self.norm(self.pointwise(F.conv1d(x, self.depthwise[..., 2], padding=2, groups=self.channels)))


class Node(nn.Module):
    """A learned weighted mean of its inputs, then a separable convolution."""

    def __init__(self, inputs: int) -> None:
        super().__init__()
        self.shares = nn.Parameter(torch.ones(inputs))
        self.conv = Separable(FUSED)

    def forward(self, *inputs: Tensor) -> Tensor:
        shares = self.shares.relu()
        shares = shares / (shares.sum() + 1e-8)
        first, *others = (shares[index] * x for index, x in enumerate(inputs))
        return self.conv(F.silu(sum(others, first)))


class LightBiFpn(nn.Module):
    """Fuses five levels from the deepest to the shallowest, and back."""

    def __init__(self) -> None:
        super().__init__()
        self.inward = nn.ModuleList(Node(2) for _ in range(LEVELS - 1))
        self.outward = nn.ModuleList(Node(inputs) for inputs in (3, 3, 3, 2))

    def forward(self, levels: Sequence[Tensor]) -> Tensor:
        middle = list(levels)
        for level in reversed(range(LEVELS - 1)):
            middle[level] = self.inward[level](levels[level], middle[level + 1])
        outputs = [middle[0]]
        for level in range(1, LEVELS - 1):
            outputs.append(self.outward[level - 1](levels[level], middle[level], outputs[-1]))
        outputs.append(self.outward[-1](levels[-1], outputs[-1]))
        return torch.cat(outputs, 1)


class Stretch(nn.Module):
    """Brings the deepest stage, which is three steps short and at half the frame rate, to one step per frame."""

    def forward(self, x: Tensor) -> Tensor:
        x = F.pad(x, (2, 1))
        return _interleave(x, x)


def _resizers(channels: Sequence[int]) -> list[nn.Module]:
    """For each level, the layers that give it ``FUSED`` channels and one step per frame."""
    return [
        named(pool=nn.AvgPool1d(32), conv=Separable(channels[1])),
        named(pool=nn.AvgPool1d(8), conv=Separable(channels[2]), pad=nn.ConstantPad1d((1, 0), 0.0)),
        named(pool=nn.AvgPool1d(2), pad=nn.ConstantPad1d((1, 0), 0.0)),
        named(stretch=Stretch(), conv=Separable(channels[4])),
        named(stretch=Stretch(), conv=Separable(channels[4])),
    ]


class MfPam(Network):
    paper = (
        "Chung, Kim, Chung and Kang, MF-PAM: accurate pitch estimation through periodicity analysis and "
        "multi-level feature fusion, Interspeech 2023"
    )
    # Snake multiplies rounding errors by up to 17 inside a sine.
    fp32_modules = ("upsampler", "stages")
    recurrent: ClassVar[bool] = True

    def __init__(self, name: str, ablation: str = "none") -> None:
        super().__init__(name)
        check_choice("ablation", ablation, ABLATIONS)
        channels = WIDENED_CHANNELS if ablation == "no-pnp" else CHANNELS
        paired = 0 if ablation == "no-pnp" else 2
        self.upsampler = Upsampler()
        self.stages = nn.ModuleList(
            Stage(*shape, paired=index < paired)
            for index, shape in enumerate(zip((1, *channels), channels, KERNELS, PERIODIC_A))
        )
        self.lstm = nn.LSTM(channels[-1], channels[-1], num_layers=2) if self.recurrent else None
        self.levels = 1 if ablation in ("no-bifpn", "no-multi-level") else LEVELS
        self.resizers = nn.ModuleList(_resizers(channels)[-self.levels :])
        self.fusion = None if ablation == "no-bifpn" else LightBiFpn()
        self.head = bin_head(FUSED if self.fusion is None else FUSED * LEVELS, BINS.count)
        self.description = ModelDescription(
            name,
            {"ablation": ablation},
            Framing(16000, HOP, HOP, 0),
            FrontEndSpec("running_scale", (HOP,)),
            BINS,
            Decoding("sigmoid", 0, "peak", threshold=0.6),
            Context(past=LSTM_REPLAY if self.recurrent else REACH_BACK, future=REACH_AHEAD, multiple=2, minimum=8),
        )

    def forward(self, features: Tensor) -> Tensor:
        x = self.upsampler(features.flatten(1).unsqueeze(1))
        analysed = []
        for stage in self.stages:
            x = stage(x)
            analysed.append(x)
        analysed.append(x if self.lstm is None else self.lstm(x.permute(2, 0, 1))[0].permute(1, 2, 0))
        levels = [resize(level) for resize, level in zip(self.resizers, analysed[-self.levels :])]
        fused = levels[-1] if self.fusion is None else self.fusion(levels * (LEVELS // self.levels))
        return self.head(fused.transpose(1, 2))

    def loss(self, scores: Tensor, hz: Tensor) -> Tensor:
        return one_hot_binary_loss(scores, hz, BINS)


class MfPamSmall(MfPam):
    recurrent = False


def _upstream_names() -> dict[str, str]:
    units = {f"p_convs.{index}": f"{index + 2}.periodic" for index in range(3)}
    separables = {"p1_upch": "resizers.0", "p2_upch": "resizers.1", "p4_dnch": "resizers.3", "p5_dnch": "resizers.4"}
    names = {"a_stage.lstm.lstm": "lstm", "ln": "head"}
    for index in range(2):
        units.update({f"p_conv{index + 1}.0": f"{index}.periodic", f"np_conv{index + 1}.0": f"{index}.non_periodic"})
    for old, new in units.items():
        names.update({f"a_stage.{old}.0": f"stages.{new}.strided", f"a_stage.{old}.2": f"stages.{new}.mix"})
    for index in range(LEVELS - 1):
        separables[f"conv{index + 3}_up"] = f"fusion.inward.{index}"
        separables[f"conv{index + 4}_down"] = f"fusion.outward.{index}"
        names[f"light_bifpn.p{index + 1}_w1"] = f"fusion.inward.{index}.shares"
        names[f"light_bifpn.p{index + 2}_w2"] = f"fusion.outward.{index}.shares"
    for old, new in separables.items():
        names[f"light_bifpn.{old}.depthwise_conv.conv.weight"] = f"{new}.conv.depthwise"
        names[f"light_bifpn.{old}.pointwise_conv.conv"] = f"{new}.conv.pointwise"
        names[f"light_bifpn.{old}.bn"] = f"{new}.conv.norm"
    return names


def _from_upstream(tensors: Tensors) -> Converted:
    if len(tensors["ln.weight"]) == 1:
        raise EdgepitchError("This MF-PAM regresses hertz directly and has no pitch bins. Train the 360-bin form.")
    ours = renamed(tensors, _upstream_names())
    ours.update({key: value.squeeze(3) for key, value in ours.items() if key.endswith("pointwise.weight")})
    return Converted("mf-pam" if "lstm.weight_ih_l0" in ours else "mf-pam-s", {}, ours)


NETWORKS = {"mf-pam": MfPam, "mf-pam-s": MfPamSmall}
UPSTREAM = (Upstream("MF-PAM", ("a_stage.p_conv1.0.0.weight", "light_bifpn.p1_w1", "ln.weight"), _from_upstream),)
