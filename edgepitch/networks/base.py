"""What every network offers to training and export."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Mapping, Sequence

import torch
from torch import Tensor, nn

from edgepitch.description import ModelDescription

DESCRIPTION_KEY = "edgepitch_description"


class Network(nn.Module, ABC):
    """A pitch network. Its constructor takes the name it is built under, then its settings as keywords.

    A module of ``zoo`` offers its networks in ``NETWORKS``, which maps each name to its class.
    """

    #: The publication, or a few words where there is none.
    paper: ClassVar[str]
    #: Submodules that stay in FP32 at every precision, by their names in ``named_modules``.
    fp32_modules: ClassVar[tuple[str, ...]] = ()
    #: Set by the constructor, with ``settings`` complete enough to build the same network again.
    description: ModelDescription

    @abstractmethod
    def __init__(self, name: str, **settings: Any) -> None:
        super().__init__()

    @abstractmethod
    def forward(self, features: Tensor) -> Tensor:
        """Map ``[clips, frames, *shape]`` to scores ``[clips, frames, score_width]``."""

    @abstractmethod
    def loss(self, scores: Tensor, hz: Tensor) -> Tensor:
        """Compare float32 scores with a label per estimate, ``[clips, estimates]``: 0 if unvoiced, NaN if unknown."""

    def grown(self, settings: Mapping[str, Any]) -> Network | None:
        """A larger network with these settings that gives the same scores, if there is one."""
        return None

    def worth_learning(self, features: Tensor, hz: Tensor) -> tuple[Tensor, Tensor]:
        """A batch for ``forward`` and ``loss``. A network overrides it to skip frames that are there as context."""
        return features, hz

    def step(self, features: Tensor, *state: Tensor) -> tuple[Tensor, ...]:
        """The graph that is exported: one clip's ``[frames, *shape]`` and state, to its scores and next state."""
        return (self(features.unsqueeze(0)).squeeze(0),)

    def step_together(self, features: Tensor, states: Sequence[Sequence[Tensor]]) -> list[tuple[Tensor, ...]]:
        """``step`` for each of ``[clips, frames, *shape]``. A causal network overrides it to run them as one batch."""
        if self.description.state:
            return [self.step(clip, *state) for clip, state in zip(features, states)]
        return [(scores,) for scores in self(features)]

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        """Put the description among the weights, so that it stays with them whoever saves them."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        encoded = self.description.to_json().encode()
        destination[prefix + DESCRIPTION_KEY] = torch.tensor(list(encoded), dtype=torch.uint8)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        state_dict.pop(prefix + DESCRIPTION_KEY, None)
        super()._load_from_state_dict(state_dict, prefix, *rest)
