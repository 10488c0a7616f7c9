"""A network with its optimiser and its running average: all that changes from step to step."""

from __future__ import annotations

import copy
from typing import Any

import torch
from torch import Tensor

from edgepitch.errors import EdgepitchError
from edgepitch.networks.base import Network
from edgepitch.training.distributed import World
from edgepitch.training.native.combnet import on_the_kernel
from edgepitch.training.recipe import Recipe
from edgepitch.training.soap import Soap


def _mixed_dtype(device: torch.device) -> torch.dtype | None:
    if device.type == "cuda":
        return torch.bfloat16 if torch.cuda.is_bf16_supported(including_emulation=False) else torch.float16
    # Without instructions of its own, bfloat16 is slower than float32.
    return torch.bfloat16 if getattr(torch.cpu, "_is_avx512_bf16_supported", bool)() else None


class Learner:
    """Takes optimiser steps on a network, and keeps the running average of its weights."""

    def __init__(self, network: Network, recipe: Recipe, world: World) -> None:
        self._network = network.to(world.device).train()
        self._options, self._device = recipe.optimiser, world.device
        #: The weights that are validated and saved.
        self.average = copy.deepcopy(network).eval().requires_grad_(False)
        self._start = [parameter.clone() for parameter in self.average.parameters() if recipe.optimiser.keep_start]
        faster = on_the_kernel(network) if world.device.type == "cpu" else None
        self._wrapped = world.wrapped(network if faster is None else faster)
        self._dtype = _mixed_dtype(world.device) if recipe.run.mixed_precision and faster is None else None
        self._scaler = torch.amp.GradScaler(world.device.type, enabled=self._dtype is torch.float16)
        options = self._options
        self._optimiser: torch.optim.Optimizer = (Soap if options.name == "soap" else torch.optim.AdamW)(
            network.parameters(), lr=options.learning_rate, betas=options.betas, weight_decay=options.weight_decay
        )

    def learning_rate(self, step: int, progress: float) -> float:
        """Warm up by steps, hold or decay exponentially, then fall linearly over the last part of the budget."""
        options = self._options
        cooling = min(1.0, (1 - progress) / options.cooldown) if options.cooldown else 1.0
        warming = min(1.0, (step + 1) / (options.warmup_steps + 1))
        return options.learning_rate * warming * options.decay_to**progress * cooling

    def learn(self, features: Tensor, labels: Tensor, step: int, progress: float) -> float:
        features, labels = self._network.worth_learning(features, labels)
        with torch.autocast(self._device.type, self._dtype, enabled=self._dtype is not None):
            scores = self._wrapped(features.to(self._device))
        loss = self._network.loss(scores.float(), labels.to(self._device))
        if not (loss.isfinite() or self._scaler.is_enabled()):
            raise EdgepitchError(f"Training diverged at step {step}. Lower optimiser.learning_rate and run it again.")
        self._optimiser.zero_grad()
        self._scaler.scale(loss).backward()
        if self._options.clip_norm:
            self._scaler.unscale_(self._optimiser)
            torch.nn.utils.clip_grad_norm_(self._network.parameters(), self._options.clip_norm)
        for group in self._optimiser.param_groups:
            group.update(lr=self.learning_rate(step, progress), weight_decay=self._options.weight_decay)
        self._scaler.step(self._optimiser)
        self._scaler.update()
        self._update_average(step)
        return loss.item()

    @torch.no_grad()
    def _update_average(self, step: int) -> None:
        memory = min(self._options.average, step / (step + 10))
        for averaged, current in zip(self.average.parameters(), self._network.parameters()):
            averaged.lerp_(current, 1 - memory)
        for averaged_buffer, buffer in zip(self.average.buffers(), self._network.buffers()):
            averaged_buffer.copy_(buffer)

    @torch.no_grad()
    def blend_with_start(self) -> None:
        """Move the average part of the way back, which regains more of what was forgotten than it loses."""
        for averaged, first in zip(self.average.parameters(), self._start):
            averaged.lerp_(first, self._options.keep_start)

    def _parts(self) -> dict[str, Any]:
        return {"network": self._network, "average": self.average, "optimiser": self._optimiser, "scaler": self._scaler}

    def state(self) -> dict[str, Any]:
        return {name: part.state_dict() for name, part in self._parts().items()}

    def restore(self, state: dict[str, Any]) -> None:
        for name, part in self._parts().items():
            if state[name]:
                part.load_state_dict(state[name])
