"""Eager PyTorch on the CPU: the reference that exports are checked and timed against."""

from __future__ import annotations

from typing import Any, Sequence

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

    @property
    def joins_calls(self) -> bool:
        return True

    def run_together(self, sessions: Sequence[Any], calls: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Calls of one length are the clips of one batch."""
        if self.description.is_frame_wise:
            return super().run_together(sessions, calls)
        scores = {}
        for length in {len(features) for features in calls}:
            rows = [row for row, features in enumerate(calls) if len(features) == length]
            clips = torch.from_numpy(np.stack([calls[row] for row in rows]))
            with torch.inference_mode():
                results = self._network.step_together(clips, [sessions[row].state for row in rows])
            for row, (found, *state) in zip(rows, results):
                scores[row], sessions[row].state = found.numpy(), state
        return [scores[row] for row in range(len(calls))]


class _TorchSession(Session):
    def __init__(self, network: Network) -> None:
        self._network = network
        self.state = [torch.zeros(shape) for shape in network.description.state]

    def run(self, features: np.ndarray) -> np.ndarray:
        with torch.inference_mode():
            scores, *self.state = self._network.step(torch.from_numpy(features.copy()), *self.state)
        return scores.numpy()
