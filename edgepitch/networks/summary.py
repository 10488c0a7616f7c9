"""An entry of the catalogue, and the modules that have entries."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

FOLDER = Path(__file__).parent
CATALOGUE = FOLDER / "catalogue.json"


@dataclass(frozen=True)
class NetworkSummary:
    """The network that a name stands for. MACs count convolutions, matrix products and LSTMs, not the front end."""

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
    #: What a recipe may set, with the defaults. The bundled combnet has other values.
    settings: dict[str, Any]


def modules_with_networks() -> list[str]:
    """The modules of ``zoo`` that offer networks, found without importing them."""
    files = sorted(FOLDER.glob("zoo/*.py"))
    return [file.stem for file in files if re.search(rb"^NETWORKS\b", file.read_bytes(), re.MULTILINE)]
