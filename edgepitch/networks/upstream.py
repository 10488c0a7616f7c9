"""How a network's module declares the files of its original authors that it can read.

A module lists them in ``UPSTREAM``, beside its ``NETWORKS``.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Callable, Dict, NamedTuple

from torch import Tensor

Tensors = Dict[str, Tensor]


class Converted(NamedTuple):
    """An upstream file as one of our networks: its name, its settings and its state dict."""

    network: str
    settings: dict[str, Any]
    tensors: Tensors


@dataclass(frozen=True)
class Upstream:
    """One format of the original authors' checkpoints."""

    #: The format's name, as users know it.
    label: str
    #: Keys that no other format has all of.
    keys: tuple[str, ...]
    convert: Callable[[Tensors], Converted]


def renamed(tensors: Tensors, names: dict[str, str]) -> Tensors:
    """Replace the longest leading part of each key that ``names`` holds. Other keys stay, for loading to refuse."""

    def rename(key: str) -> str:
        old = max((name for name in names if f"{key}.".startswith(f"{name}.")), key=len, default="")
        return names.get(old, "") + key[len(old) :]

    return {rename(key): tensor for key, tensor in tensors.items()}
