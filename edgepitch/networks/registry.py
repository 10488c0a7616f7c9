"""Finding networks by name. A new module of ``zoo`` with a ``NETWORKS`` table needs no other registration."""

from __future__ import annotations

import functools
import importlib
import inspect
import pkgutil
from types import ModuleType
from typing import Any

from edgepitch.errors import unknown
from edgepitch.networks import zoo
from edgepitch.networks.base import Network


def network_modules() -> list[ModuleType]:
    """Every module of ``zoo``, imported."""
    found = pkgutil.iter_modules(zoo.__path__)
    return [importlib.import_module(f"{zoo.__name__}.{module.name}") for module in found]


@functools.lru_cache(maxsize=None)
def network_classes() -> dict[str, type[Network]]:
    """Each network's class, by its name."""
    return {name: each for module in network_modules() for name, each in getattr(module, "NETWORKS", {}).items()}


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
