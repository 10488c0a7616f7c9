"""The networks on offer, read from a generated file so that listing them needs no torch."""

from __future__ import annotations

import json
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from edgepitch.errors import EdgepitchError, EdgepitchWarning, require

FOLDER = Path(__file__).parent
CATALOGUE = FOLDER / "catalogue.json"


@dataclass(frozen=True)
class NetworkSummary:
    """A network at its default settings. MACs count convolutions, matrix products and LSTMs, not the front end."""

    name: str
    parameters: int
    #: For each pitch estimate, and for each second of audio.
    macs_per_frame: int
    macs_per_second: int
    #: Seconds of audio past a frame's time that its result depends on.
    look_ahead: float
    sample_rate: int
    #: Seconds between the network's own estimates.
    hop: float
    paper: str
    #: What a recipe may set, with the defaults.
    settings: dict[str, Any]


def models() -> list[NetworkSummary]:
    """Every network that can be trained and exported, with its size, cost, look-ahead and paper."""
    by_module = json.loads(CATALOGUE.read_text(encoding="utf-8"))
    summaries = [NetworkSummary(**entry) for entries in by_module.values() for entry in entries]
    for module in modules_with_networks():
        if module not in by_module:
            summaries += _measured_now(module)
    return sorted(summaries, key=lambda summary: summary.name)


def modules_with_networks() -> list[str]:
    """The modules of ``zoo`` that offer networks, found without importing them."""
    files = sorted(FOLDER.glob("zoo/*.py"))
    return [file.stem for file in files if re.search(rb"^NETWORKS\b", file.read_bytes(), re.MULTILINE)]


def _measured_now(module: str) -> list[NetworkSummary]:
    try:
        require("torch", "export")
    except EdgepitchError as error:
        warnings.warn(f"The networks in {module}.py are left out: {error}", EdgepitchWarning, stacklevel=3)
        return []
    from edgepitch.networks.cost import summarise_module

    return summarise_module(module)
