"""Running passes, with the upkeep that each would otherwise have to remember."""

from __future__ import annotations

import dataclasses
from typing import Callable, Iterable

from edgepitch.exporting.core.ir import Graph
from edgepitch.exporting.core.shapes import MeasuredShapes

#: Reads one graph and returns another, or the same one if it has nothing to do.
Pass = Callable[[Graph], Graph]


def run_passes(graph: Graph, passes: Iterable[Pass]) -> Graph:
    """Apply the passes in order. Each is handed a tidy graph whose shapes are current, and so is the caller."""
    for rewrite in passes:
        if (rewritten := rewrite(graph)) is not graph:
            graph = refreshed(rewritten)
    return graph


def refreshed(graph: Graph) -> Graph:
    """The graph without identities and dead nodes, and with shapes of its own."""
    tidy = graph.tidy()
    return dataclasses.replace(tidy, shapes=MeasuredShapes(dataclasses.replace(tidy, shapes={})))
