"""What a run keeps on disk: its checkpoint, its log, and the state that it resumes from."""

from __future__ import annotations

import dataclasses
import io
import json
import pickle
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from edgepitch.errors import EdgepitchError
from edgepitch.files import replacing
from edgepitch.training.recipe import Recipe

FORMAT_VERSION = 1


@dataclass
class RunProgress:
    """How far a run has come, and what early stopping has to remember."""

    step: int = 0
    seconds: float = 0.0
    best_f1: float = -1.0
    checks_without_gain: int = 0
    #: Of the best checkpoint, which unlike ``best_f1`` counts the start and every gain.
    kept_f1: float = -1.0
    kept_step: int = 0


class RunFolder:
    """Reads and writes the files of one run."""

    def __init__(self, path: Path, recipe: Recipe) -> None:
        self.checkpoint = path / f"{recipe.network}.pt"
        self.best = path / f"{recipe.network}-best.pt"
        #: With early stopping, ``checkpoint`` is not the last.
        self.last = path / f"{recipe.network}-last.pt" if recipe.run.patience else self.checkpoint
        self._path, self._state, self._log = path, path / "resume.state", path / "metrics.jsonl"
        self._recipe = recipe
        self._identity = json.dumps([recipe.network, recipe.settings, recipe.optimiser.name], sort_keys=True)

    def resume(self) -> tuple[RunProgress, dict[str, Any] | None]:
        """How far the run has come, and the learner's state if there is one."""
        if not self._state.exists():
            if self.checkpoint.exists():
                raise EdgepitchError(f"A new run would overwrite {self.checkpoint}. Choose another folder with -o.")
            return RunProgress(), None
        try:
            saved = torch.load(self._state, map_location="cpu", weights_only=True)
            version, identity = saved["version"], saved["identity"]
        except (OSError, RuntimeError, EOFError, KeyError, pickle.UnpicklingError) as error:
            raise EdgepitchError(
                f"{self._state} is damaged. Start a run in another folder, with start_from = '{self.checkpoint}'."
            ) from error
        if version > FORMAT_VERSION:
            raise EdgepitchError(f"{self._path} was written by a later release. Upgrade edgepitch.")
        if identity != self._identity:
            raise EdgepitchError(
                f"{self._path} holds a run with another network, settings or optimiser. Choose another folder with -o."
            )
        return RunProgress(**saved["tally"]), saved["learner"]

    def save(self, tally: RunProgress, learner: dict[str, Any]) -> None:
        archive = io.BytesIO()
        header = {"version": FORMAT_VERSION, "identity": self._identity}
        torch.save({**header, "tally": dataclasses.asdict(tally), "learner": learner}, archive)
        with replacing(self._state) as temporary:
            temporary.write_bytes(archive.getbuffer())

    def log(self, **figures: Any) -> None:
        with self._log.open("a", encoding="utf-8") as log:
            print(json.dumps({"version": FORMAT_VERSION, **figures}), file=log)
