"""What CREPE and its descendants share: each frame of samples is scored alone, under one of two recipes.

The plain recipe standardises each frame and gives every bin its own sigmoid. The "++" recipe of Morrison et al. takes
raw samples at 8 kHz, and has layer normalisation and one softmax over 5-cent bins.
"""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

from torch import Tensor

from edgepitch.description import Bins, Decoding, Framing, FrontEndSpec, ModelDescription
from edgepitch.networks.base import Network
from edgepitch.networks.blocks.losses import blurred_binary_loss, blurred_categorical_loss

PENN_PAPER = "Morrison, Hsieh, Pruyne and Pardo, Cross-domain neural pitch and periodicity estimation, 2023"
PENN_BINS = Bins(360, 31.0, 20.0)
PENN_RADIUS = 9
WINDOW = 1024


class FrameWise(Network):
    """A network that scores each frame of samples by itself."""

    @abstractmethod
    def score(self, samples: Tensor) -> Tensor:
        """Map ``[frames, 1, window]`` to logits ``[frames, bins]``."""

    def forward(self, features: Tensor) -> Tensor:
        return self.score(features.flatten(0, 1).unsqueeze(1)).unflatten(0, features.shape[:2])

    def step(self, features: Tensor, *state: Tensor) -> tuple[Tensor, ...]:
        return (self.score(features.unsqueeze(1)),)

    def loss(self, scores: Tensor, hz: Tensor) -> Tensor:
        categorical = self.description.decoding.activation == "softmax"
        return (blurred_categorical_loss if categorical else blurred_binary_loss)(scores, hz, self.description.bins)


def describe_plain(
    name: str, settings: dict[str, Any], bins: Bins, radius: int, sample_rate: int = 16000, window: int = WINDOW
) -> ModelDescription:
    """The description of a network under the plain recipe, with a hop of 10 ms."""
    return ModelDescription(
        name,
        settings,
        Framing(sample_rate, sample_rate // 100, window, window // 2),
        FrontEndSpec("waveform", (window,), {"standardise": True}),
        bins,
        Decoding("sigmoid", radius, "peak", threshold=0.5),
    )


def describe_plus_plus(name: str, settings: dict[str, Any], window: int = WINDOW) -> ModelDescription:
    """The description of a network under the "++" recipe, with a hop of 10 ms."""
    return ModelDescription(
        name,
        settings,
        Framing(8000, 80, window, window // 2),
        FrontEndSpec("waveform", (window,)),
        Bins(1440, 31.0, 5.0),
        Decoding("softmax", PENN_RADIUS, "entropy", threshold=0.1625),
    )
