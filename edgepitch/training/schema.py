"""Filling dataclasses from TOML tables, with every key, type and range checked."""

from __future__ import annotations

import dataclasses
import math
import typing
from typing import Any, Mapping, TypeVar, Union

from edgepitch.errors import EdgepitchError, unknown

Filled = TypeVar("Filled")

_TYPE_NAMES = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text in quotes",
    list: "a list in [brackets]",
    dict: "a table",
}


def between(low: float, high: float, *, default: Any) -> Any:
    """A field of one number or several, each within these limits."""
    return dataclasses.field(default=default, metadata={"range": (low, high)})


def interval(low: float, high: float, *, default: Any) -> Any:
    return dataclasses.field(default=default, metadata={"range": (low, high), "rising": True})


def one_of(*choices: str, required: bool = False) -> Any:
    """A field whose default, unless it is required, is the first choice."""
    default: Any = dataclasses.MISSING if required else choices[0]
    return dataclasses.field(default=default, metadata={"choices": choices})


def from_table(kind: type[Filled], table: Any, where: str = "") -> Filled:
    _expect(dict, table, where)
    fields = {field.name: field for field in dataclasses.fields(kind)}  # type: ignore[arg-type]
    types = typing.get_type_hints(kind)
    values = {}
    for key, value in table.items():
        if key not in fields:
            raise unknown(f"key in [{where}]" if where else "key", key, fields)
        name = f"{where}.{key}" if where else key
        values[key] = _converted(types[key], value, name)
        _check(values[key], fields[key].metadata, name)
    for key, field in fields.items():
        if key not in values and field.default is field.default_factory is dataclasses.MISSING:
            raise EdgepitchError(f"The key {key!r} is missing{f' from [{where}]' if where else ''}. Add it.")
    return kind(**values)


def _check(value: Any, rules: Mapping[str, Any], name: str) -> None:
    if "choices" in rules and value not in rules["choices"]:
        raise unknown(name, value, rules["choices"])
    if "range" in rules:
        low, high = rules["range"]
        for number in value if isinstance(value, tuple) else [value]:
            if not low <= number <= high:
                raise EdgepitchError(f"{name} is {number:g}. Keep it between {low:g} and {high:g}.")
    if "rising" in rules and value[0] > value[1]:
        raise EdgepitchError(f"{name} is {list(value)}. Put the lower number first.")


def _converted(kind: Any, value: Any, name: str) -> Any:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin is Union:  # optional keys are simply left out
        return _converted(arguments[0], value, name)
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        return from_table(kind, value, name)
    if origin is list:
        if dataclasses.is_dataclass(arguments[0]) and isinstance(value, dict):
            raise EdgepitchError(f"[{name}] may come several times, so it takes double brackets. Write [[{name}]].")
        return [_converted(arguments[0], item, name) for item in _expect(list, value, name)]
    if origin is tuple:
        if len(_expect(list, value, name)) != len(arguments):
            raise EdgepitchError(f"{name} is {value}. Give {len(arguments)} numbers.")
        return tuple(_converted(argument, item, name) for argument, item in zip(arguments, value))
    return _expect(origin or kind, value, name)


def _expect(kind: type, value: Any, name: str) -> Any:
    if type(value) is int and value.bit_length() > 64:
        raise EdgepitchError(f"{name} is too large for TOML's 64 bits. Give a smaller number.")
    if kind is float and type(value) is int:
        return float(value)
    if kind is int and type(value) is float and value.is_integer():  # as in steps = 1e5
        return int(value)
    if type(value) is not kind or (isinstance(value, float) and not math.isfinite(value)):
        raise EdgepitchError(f"{name} is {value!r}. Make it {_TYPE_NAMES[kind]}.")
    return value
