"""A checkpoint's network, as a plain graph."""

from __future__ import annotations

from pathlib import Path
from typing import Any, Sequence

import numpy as np

from edgepitch.checkpoints import load_checkpoint
from edgepitch.description import SCORES
from edgepitch.errors import require
from edgepitch.inference.profiles import Profile
from edgepitch.inference.runner import Outputs, Rows, Runner, Session
from edgepitch.model_files.signatures import Plain
from edgepitch.networks.base import Network

torch = require("torch", "export")


class TorchRunner(Runner):
    """It also takes a network that is already loaded."""

    name, joins_calls = "pytorch", True

    def __init__(self, path: Path | Network, threads: int | None = None) -> None:
        if threads is not None:
            torch.set_num_threads(threads)  # PyTorch has one setting for the whole process
        self._network = path.eval() if isinstance(path, Network) else load_checkpoint(path)
        self.signature = Plain(self._network.description)

    def session(self, profiles: Sequence[Profile], streams: int = 1, *, scores: bool = False) -> Session:
        return _TorchSession(self._network)

    def run_together(self, sessions: Sequence[Any], calls: Sequence[np.ndarray]) -> list[Outputs]:
        """Calls of one length are the clips of one batch."""
        scores = {}
        for length in {len(features) for features in calls}:
            rows = [row for row, features in enumerate(calls) if len(features) == length]
            clips = torch.from_numpy(np.stack([calls[row] for row in rows]))
            with torch.inference_mode():
                results = self._network.step_together(clips, [sessions[row].state for row in rows])
            for row, (found, *state) in zip(rows, results):
                scores[row], sessions[row].state = found.numpy(), state
        return [{SCORES: scores[row]} for row in range(len(calls))]


class _TorchSession(Session):
    def __init__(self, network: Network) -> None:
        self._network = network
        self.state = [torch.zeros(shape) for shape in network.description.state]

    def run(self, new: np.ndarray, rows: Rows = None) -> Outputs:
        with torch.inference_mode():
            scores, *self.state = self._network.step(torch.from_numpy(new.copy()), *self.state)
        return {SCORES: scores.numpy()}
