"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each weight matrix's gradient covariance.

For small matrices the rotations cost little, and it needs several times fewer steps than Adam.
"""

from __future__ import annotations

from typing import Any, Iterable, Sequence

import torch
from torch import Tensor

_LARGEST_ROTATED_SIDE = 400
_REFRESH_EVERY = 20


def _rotated(matrix: Tensor, bases: Sequence[Tensor | None], back: bool = False) -> Tensor:
    left, right = bases
    if left is not None:
        matrix = (left if back else left.T) @ matrix
    if right is not None:
        matrix = matrix @ (right.T if back else right)
    return matrix


class Soap(torch.optim.Optimizer):
    """SOAP with decoupled weight decay. A tensor counts as the matrix of its first axis by the rest."""

    def __init__(self, parameters: Iterable[Any], lr: float, betas: tuple[float, float], weight_decay: float) -> None:
        super().__init__(parameters, {"lr": lr, "betas": betas, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    gradient = parameter.grad.reshape(len(parameter), -1)
                    direction = self._direction(self.state[parameter], gradient, *group["betas"])
                    parameter.mul_(1 - group["lr"] * group["weight_decay"])
                    parameter.sub_(direction.view(parameter.shape), alpha=group["lr"])

    def _direction(self, state: dict[str, Any], gradient: Tensor, beta1: float, beta2: float) -> Tensor:
        if not state:
            rotated = [min(gradient.shape) > 1 and side <= _LARGEST_ROTATED_SIDE for side in gradient.shape]
            state.update(count=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient), bases=[None] * 2)
            state["covariances"] = [gradient.new_zeros(n, n) if on else None for n, on in zip(gradient.shape, rotated)]
        for covariance, rows in zip(state["covariances"], (gradient, gradient.T)):
            if covariance is not None:
                covariance.addmm_(rows, rows.T, beta=beta2, alpha=1 - beta2)
        if state["count"] % _REFRESH_EVERY == 0:
            self._refresh(state)
        state["count"] += 1
        state["mean"].lerp_(gradient, 1 - beta1)
        state["square"].lerp_(_rotated(gradient, state["bases"]).square(), 1 - beta2)
        spread = (state["square"] / (1 - beta2 ** state["count"])).sqrt_().add_(1e-8)
        step = _rotated(state["mean"], state["bases"]) / spread.mul_(1 - beta1 ** state["count"])
        return _rotated(step, state["bases"], back=True)

    @staticmethod
    def _refresh(state: dict[str, Any]) -> None:
        """Follow the eigenvectors, and carry each direction's variance over to the new ones."""
        for side, (covariance, old) in enumerate(zip(state["covariances"], state["bases"])):
            if covariance is not None:
                new = state["bases"][side] = torch.linalg.eigh(covariance.double()).eigenvectors.float()
                if old is not None:
                    overlap = (new.T @ old).square()
                    state["square"] = state["square"] @ overlap.T if side else overlap @ state["square"]
