"""Modules that a released pickle or a released page names, and that now live elsewhere."""

from __future__ import annotations

import importlib
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "edgepitch.engines": "edgepitch.backends.tensorrt",
    "edgepitch.engines.cache": "edgepitch.backends.tensorrt.cache",
    "edgepitch.networks.losses": "edgepitch.networks.blocks.losses",
    "edgepitch.tracking.corpus": "edgepitch.tracking.many_files",
    "edgepitch.tracking.notes": "edgepitch.outputs.notes",
    "edgepitch.tracking.result": "edgepitch.outputs.track",
}


class Forwarder:
    """An entry of ``sys.meta_path``, which imports each old name as a module with the new one's contents."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        contents = vars(importlib.import_module(MOVED[module.__name__]))
        vars(module).update({name: value for name, value in contents.items() if not name.startswith("_")})
