"""Finding networks by name. A new module with a ``NETWORKS`` table needs no other registration."""

from __future__ import annotations

import functools
import importlib
import inspect
import pkgutil
from pathlib import Path
from typing import Any

from edgepitch.errors import unknown
from edgepitch.networks.base import Network


@functools.lru_cache(maxsize=None)
def network_classes() -> dict[str, type[Network]]:
    classes: dict[str, type[Network]] = {}
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        classes.update(getattr(importlib.import_module(f"{__package__}.{module.name}"), "NETWORKS", {}))
    return classes


def create_network(name: str, settings: dict[str, Any] | None = None) -> Network:
    """Build an untrained network."""
    classes = network_classes()
    if name not in classes:
        raise unknown("network", name, classes)
    offered = list(inspect.signature(classes[name]).parameters)[1:]
    for key in settings or {}:
        if key not in offered:
            raise unknown(f"{name} setting", key, offered)
    return classes[name](name, **(settings or {}))
