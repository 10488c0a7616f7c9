"""What a checkpoint holds, in one form for every kind of file: tensors under dotted names."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Iterable

from edgepitch.checkpoints.pickles import InertObject
from edgepitch.checkpoints.torch_files import TorchFile
from edgepitch.networks.upstream import Tensors

#: Limits on a search through objects that may share parts, or refer to each other.
DEEPEST_NESTING, MOST_NAMES = 100, 1_000_000


@dataclass
class Contents:
    """A checkpoint's tensors. ``saved["ema"]["head.bias"]`` is named ``ema.head.bias``."""

    #: As the user gave it.
    path: Path
    #: The files that were read.
    files: list[Path]
    tensors: Tensors
    #: The whole numbers at the top level, such as a format's version or a count of steps.
    numbers: dict[str, int] = field(default_factory=dict)
    #: The classes of the modules that were pickled whole. Their tensors are left out.
    modules: list[str] = field(default_factory=list)


def contents_of(saved: TorchFile, path: Path) -> Contents:
    """Find the tensors at any depth of dicts, lists and objects' attributes."""
    modules: list[str] = []
    searched: dict[int, Tensors] = {}
    names = 0

    def search(value: Any, depth: int) -> Tensors:
        nonlocal names
        if not isinstance(value, (dict, list, tuple, InertObject)) or depth > DEEPEST_NESTING:
            return {}
        if id(value) in searched:
            return searched[id(value)]
        searched[id(value)] = {}
        found = {}
        if isinstance(value, InertObject) and (tensor := saved.tensor(value)) is not None:
            found[""] = tensor
        elif isinstance(value, InertObject) and _is_module(value):
            modules.append(value.name)
        else:
            for key, member in _members(value):
                for name, tensor in search(member, depth + 1).items():
                    found[f"{key}.{name}" if name else str(key)] = tensor
                    names += 1
                if names > MOST_NAMES:
                    raise ValueError("too many tensors")
        searched[id(value)] = found
        return found

    numbers = {key: value for key, value in _members(saved.root) if isinstance(value, int)}
    return Contents(path, [path], search(saved.root, 0), numbers, modules)


def _members(value: Any) -> Iterable[tuple[Any, Any]]:
    if isinstance(value, dict):
        return [(_label(key, index), member) for index, (key, member) in enumerate(value.items())]
    if isinstance(value, (list, tuple)):
        return enumerate(value)
    if not isinstance(value, InertObject) or value.name.startswith("torch._utils."):  # sparse and quantised tensors
        return ()
    if value.name == "collections.OrderedDict" and value.arguments:  # as Python 2 wrote it
        return _members(dict(value.arguments[0]))
    # A class with slots has a pair of dicts for its state.
    states = value.state if isinstance(value.state, tuple) else (value.state,)
    attributes = [member for state in states if isinstance(state, (dict, list)) for member in _members(state)]
    return [*enumerate(value.arguments), *attributes, *_members(value.items)]


def _label(key: Any, index: int) -> Any:
    """A key that cannot be typed, such as an enum's member, goes by its position."""
    return key if isinstance(key, (str, int, float)) else index


def _is_module(record: InertObject) -> bool:
    return isinstance(record.state, dict) and {"_parameters", "_modules"} <= set(record.state)
