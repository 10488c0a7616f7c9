"""What an export starts from, whichever way it came in."""

from __future__ import annotations

from typing import NamedTuple

from edgepitch.exporting.core.execution import Scorer
from edgepitch.exporting.core.ir import Graph
from edgepitch.exporting.report import Parity
from edgepitch.networks.base import Network


class ImportedNetwork(NamedTuple):
    """A lean FP32 graph, and the network itself to check every file against."""

    graph: Graph
    scores: Scorer
    #: What gives those scores: "PyTorch", or the name of an ONNX file.
    runner: str = "PyTorch"
    #: For a user's network, what was found by running it, a line each.
    findings: tuple[str, ...] = ()
    #: What to do if even the FP32 file does not match.
    advice: str = "Rewrite the operation at fault in the network's step, or move it into the front end."
    context_cost: Parity | None = None
    #: The network itself, if it is one of ours.
    network: Network | None = None
