"""Checks on the settings that recipes and checkpoints hand to a network."""

from __future__ import annotations

from typing import Any, Iterable

from edgepitch.errors import EdgepitchError, unknown

WIDEST = 2


def check_choice(setting: str, value: Any, choices: Iterable[Any]) -> None:
    """Refuse a value that is not one of the choices, in its type too."""
    offered = list(choices)
    if not any(value == choice and type(value) is type(choice) for choice in offered):
        raise unknown(setting, value, map(str, offered))


def scaled(channels: Iterable[int], width: float) -> list[int]:
    """The paper's channel counts, multiplied by the ``width`` setting."""
    if isinstance(width, bool) or not isinstance(width, (int, float)) or not 0 < width <= WIDEST:
        raise EdgepitchError(f"width is {width!r}. Give a number above 0 and up to {WIDEST}; 1 is the paper's size.")
    return [max(1, round(count * width)) for count in channels]
