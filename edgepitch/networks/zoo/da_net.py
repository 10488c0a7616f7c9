"""DA-Net: CREPE with attention over elements (EA), over channels (CA), or both, in place of each ReLU.

The paper gives no padding, no biases and no parameter count. This reconstruction follows CREPE where it is silent.
"""

from __future__ import annotations

from torch import Tensor, nn

from edgepitch.networks.blocks.frame_wise import describe_plain
from edgepitch.networks.blocks.layers import SlowBatchNorm, SqueezeExcitation, named
from edgepitch.networks.blocks.settings import check_choice, scaled
from edgepitch.networks.zoo import crepe

ATTENTIONS = ("ea", "ca", "serial", "parallel", "tight")


class DualAttention(nn.Module):
    def __init__(self, stage: crepe.Stage, attention: str) -> None:
        super().__init__()
        self.attention = attention
        self.conv = stage.conv()
        if attention != "ca":
            self.gate = stage.conv()
        if attention != "ea":
            self.excite = SqueezeExcitation(stage.outputs)
        if attention == "parallel":
            self.side = stage.conv()

    def forward(self, x: Tensor) -> Tensor:
        features = self.conv(x)
        if self.attention == "ca":
            return self.excite(features.relu())
        gated = features * self.gate(x).sigmoid()
        if self.attention == "ea":
            return gated
        if self.attention == "serial":
            return self.excite(gated)
        return gated + self.excite(self.side(x) if self.attention == "parallel" else features)


class DaNet(crepe.CrepeShaped):
    paper = "Ma, Hu and Huang, Dual attention network for pitch estimation of monophonic music, Symmetry 13, 2021"

    def __init__(self, name: str, attention: str = "tight", width: float = 1.0) -> None:
        super().__init__(name)
        check_choice("attention", attention, ATTENTIONS)
        self.description = describe_plain(name, {"attention": attention, "width": width}, crepe.BINS, crepe.RADIUS)
        self.build(
            scaled(crepe.CHANNELS, width),
            lambda stage: named(
                pad=stage.pad(),
                core=DualAttention(stage, attention),
                norm=SlowBatchNorm(stage.outputs, crepe.NORM_EPS),
                pool=nn.MaxPool1d(2),
                dropout=nn.Dropout(crepe.DROPOUT),
            ),
        )


NETWORKS = {"da-net": DaNet}
