"""The networks on offer, read from a generated file so that listing them needs no torch."""

from __future__ import annotations

import json
import warnings

from edgepitch.errors import EdgepitchError, EdgepitchWarning, require
from edgepitch.networks.summary import CATALOGUE, NetworkSummary, modules_with_networks


def models() -> list[NetworkSummary]:
    """Every network that can be trained and exported, with its size, cost, look-ahead and paper."""
    by_module = json.loads(CATALOGUE.read_text(encoding="utf-8"))
    summaries = [NetworkSummary(**entry) for entries in by_module.values() for entry in entries]
    for module in modules_with_networks():
        if module not in by_module:
            summaries += _measured_now(module)
    return sorted(summaries, key=lambda summary: summary.name)


def _measured_now(module: str) -> list[NetworkSummary]:
    try:
        require("torch", "export")
    except EdgepitchError as error:
        warnings.warn(f"The networks in {module}.py are left out: {error}", EdgepitchWarning, stacklevel=3)
        return []
    from edgepitch.networks.cost import summarise_module

    return summarise_module(module)
