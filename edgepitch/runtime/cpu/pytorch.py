"""Eager PyTorch on the CPU: the reference that exports are checked and timed against."""

from __future__ import annotations

import numpy as np
import torch

from edgepitch.networks.base import Network
from edgepitch.runtime.backend import DEFAULT_BATCH, Backend, Session


class TorchBackend(Backend):
    """A network in eager PyTorch, on the CPU."""

    name = "pytorch"
    hardware = "cpu"

    def __init__(self, network: Network, batch: int = DEFAULT_BATCH) -> None:
        super().__init__(network.description, batch)
        self._network = network.eval()

    def session(self) -> Session:
        return _TorchSession(self._network)


class _TorchSession(Session):
    def __init__(self, network: Network) -> None:
        self._network = network
        self._state = [torch.zeros(shape) for shape in network.description.state]

    def run(self, features: np.ndarray) -> np.ndarray:
        with torch.inference_mode():
            scores, *self._state = self._network.step(torch.from_numpy(features.copy()), *self._state)
        return scores.numpy()
