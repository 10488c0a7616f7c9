"""A small network of a user's own, and the classes that such a user's script might save beside it."""

import dataclasses
import enum
import typing
import warnings

import torch
from torch import nn

from edgepitch.checkpoints import load_weights


class Net(nn.Module):
    def __init__(self, depth=2, bins=5):
        super().__init__()
        self.conv, self.norm = nn.Conv1d(1, 4, 3), nn.BatchNorm1d(4)
        self.blocks = nn.Sequential(*(nn.Linear(6, 6) for _ in range(depth)))
        self.head = nn.Linear(24, bins)

    def forward(self, frames):
        return self.head(self.blocks(self.norm(self.conv(frames.unsqueeze(1)))).flatten(1))


class Activation(enum.Enum):
    RELU = "relu"


@dataclasses.dataclass
class Config:
    activation: Activation = Activation.RELU
    weights: typing.Any = None

    class Nested:
        pass


class Snapshot(typing.NamedTuple):
    epoch: int
    weights: dict


def trained(seed=0, **settings):
    """A network whose every parameter and buffer differs from a new one's."""
    torch.manual_seed(seed)
    network = Net(**settings)
    with torch.no_grad():
        for parameter in network.parameters():
            parameter.normal_()
        network(torch.randn(4, 8))
    return network.eval()


def load_quietly(module, path, key=None):
    """Load, and fail on any warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return load_weights(module, path, key)


def assert_same_weights(module, expected):
    torch.testing.assert_close(module.state_dict(), expected.state_dict(), rtol=0, atol=0)
