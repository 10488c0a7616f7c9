"""``edgepitch train``"""

from __future__ import annotations

from pathlib import Path
from typing import Optional

import typer

from edgepitch.training import train


def command(
    recipe: Path = typer.Argument(..., help="A TOML recipe, such as those in export/."),
    output: Optional[Path] = typer.Option(
        None, "--output", "-o", help="The run's folder; a run found there is resumed. Default: runs/RECIPE."
    ),
    steps: Optional[int] = typer.Option(None, help="Replace the recipe's number of steps."),
    minutes: Optional[float] = typer.Option(None, help="Replace the recipe's time budget."),
    progress: bool = typer.Option(True, help="Show progress on standard error."),
) -> None:
    """Train or fine-tune a network, and print the path of its checkpoint."""
    print(train(recipe, output, steps=steps, minutes=minutes, progress=progress))
