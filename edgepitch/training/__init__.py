"""From a recipe to a checkpoint."""

from __future__ import annotations

from pathlib import Path

from edgepitch.errors import require
from edgepitch.files import PathLike

__all__ = ["train"]


def train(
    recipe: PathLike,
    output: PathLike | None = None,
    *,
    steps: int | None = None,
    minutes: float | None = None,
    progress: bool = True,
) -> Path:
    """Train or fine-tune the network that a recipe describes, and return the path of its checkpoint.

    The run is kept in the folder ``output``, by default ``runs/<recipe's name>``. A run found there is resumed.
    ``steps`` and ``minutes`` replace the recipe's budgets; the run ends at whichever comes first.
    """
    from edgepitch.training.recipe import load_recipe

    loaded = load_recipe(recipe).with_budget(steps, minutes)
    require("torch", "train")
    from edgepitch.training.trainer import run

    return run(loaded, Path("runs", Path(recipe).stem) if output is None else Path(output), progress)
