from __future__ import annotations

import dataclasses
import json

import typer

from edgepitch.diagnosis import doctor


def command(
    as_json: bool = typer.Option(False, "--json", help="Print a list of objects: name, status, detail and remedy."),
    restore_clocks: bool = typer.Option(
        False, "--restore-clocks", help="First undo the locking of a run that was killed. Needs root."
    ),
) -> None:
    """Show what this machine has, what is missing, and the command that mends it."""
    diagnosis = doctor(restore_clocks=restore_clocks)
    print(json.dumps([dataclasses.asdict(found) for found in diagnosis.findings], indent=2) if as_json else diagnosis)
    if not diagnosis.healthy:
        raise typer.Exit(1)
