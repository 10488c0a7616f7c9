"""Filling dataclasses from JSON and TOML, with every key, type, range and length checked.

A dataclass's annotations give the types, and the helpers here give its fields their limits. Each refusal is an
``EdgepitchError`` that names the field, as in ``results[2].snr``.
"""

from __future__ import annotations

import ast
import dataclasses
import functools
import inspect
import math
import reprlib
import sys
import typing
from typing import Any, Dict, List, Mapping, Tuple, TypeVar, Union

from edgepitch.errors import EdgepitchError, unknown

Filled = TypeVar("Filled")

#: The limits of every field that sets none of its own: levels of nesting, entries of a list or table, characters.
MAX_DEPTH, MAX_ITEMS, MAX_CHARACTERS = 32, 10**7, 10**6

_REQUIRED: Any = dataclasses.MISSING
_TYPE_NAMES = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text in quotes",
    list: "a list in [brackets]",
    dict: "a table",
}


def between(low: float, high: float, *, default: Any = _REQUIRED, most: int = MAX_ITEMS) -> Any:
    """A field of one number, or of at ``most`` so many, each within these limits."""
    return dataclasses.field(default=default, metadata={"range": (low, high), "length": (0, most)})


def interval(low: float, high: float, *, default: Any = _REQUIRED) -> Any:
    """A field of two numbers within these limits, the lower one first."""
    return dataclasses.field(default=default, metadata={"range": (low, high), "rising": True})


def one_of(*choices: str, required: bool = False, **default: Any) -> Any:
    """A field of one of these words, or a list of them. Unless it is required, its default is the first or as given."""
    value = _REQUIRED if required else default.get("default", choices[0])
    return dataclasses.field(default=value, metadata={"choices": choices})


def sized(least: int, most: int, **default: Any) -> Any:
    """A list or table of this many entries. It takes ``default`` or ``default_factory``, as a plain field does."""
    return dataclasses.field(**default, metadata={"length": (least, most)})


def from_table(kind: type[Filled], table: Any, where: str = "") -> Filled:
    """The dataclass ``kind``, filled from a parsed table that messages call ``where``.

    Fields may be ``bool``, ``int``, ``float``, ``str``, ``Any`` (plain data), dataclasses, and lists, tuples, tables
    and unions of those. Rules that join several fields belong in ``__post_init__``.
    """
    _expect(dict, table, where or "The content")
    fields = _fields(kind)  # type: ignore[arg-type]
    values = {}
    for key, value in table.items():
        if key not in fields:
            raise unknown(f"key in [{where}]" if where else "key", _short(key), fields)
        annotation, field = fields[key]
        values[key] = _converted(annotation, value, _joined(where, key), field.metadata)
    for key, (_, field) in fields.items():
        if key not in values and field.default is field.default_factory is _REQUIRED:
            raise EdgepitchError(f"The key {key!r} is missing{f' from [{where}]' if where else ''}. Add it.")
    return kind(**values)


def checked(annotation: Any, value: Any, name: str, within: tuple[float, float] | None = None) -> Any:
    """One value outside any dataclass, as a type such as ``List[int]``, with its numbers ``within`` two limits."""
    return _converted(annotation, value, name, {"range": within} if within else {})


def check_arguments(kind: type, table: dict[str, Any], where: str, within: tuple[float, float], most: int) -> None:
    """Check keywords for a class against its constructor's annotations, with limits for all numbers and lengths."""
    parameters = inspect.signature(kind).parameters
    for key, value in table.items():
        if key not in parameters:
            raise unknown(f"key in [{where}]", _short(key), parameters)
        annotation = _evaluated(parameters[key].annotation, kind.__module__)
        _converted(annotation, value, _joined(where, key), {"range": within, "length": (0, most)})
    for key, parameter in parameters.items():
        if key not in table and parameter.default is parameter.empty:
            raise EdgepitchError(f"The key {key!r} is missing from [{where}]. Add it.")


def _converted(annotation: Any, value: Any, name: str, rules: Mapping[str, Any]) -> Any:
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if annotation is Any:
        return _plain(value, name, name, MAX_DEPTH)
    if origin is Union:
        if value is None and type(None) in arguments:
            return None
        fitting = [option for option in arguments if type(value) is (typing.get_origin(option) or option)]
        return _converted([*fitting, *arguments][0], value, name, rules)
    if isinstance(annotation, type) and dataclasses.is_dataclass(annotation):
        return from_table(annotation, value, name)
    if origin is dict:
        entries = _counted(dict, value, name, rules).items()
        return {key: _converted(arguments[1], item, _joined(name, key), rules) for key, item in entries}
    if origin in (list, tuple):
        return origin(_items(origin, arguments, value, name, rules))
    return _scalar(annotation, value, name, rules)


def _items(origin: Any, arguments: tuple[Any, ...], value: Any, name: str, rules: Mapping[str, Any]) -> list[Any]:
    if dataclasses.is_dataclass(arguments[0]) and isinstance(value, dict):
        raise EdgepitchError(f"[{name}] may come several times, so it must be a list. Write [[{name}]] in TOML.")
    items = _counted(list, list(value) if type(value) is tuple else value, name, rules)
    if origin is list or arguments[-1] is Ellipsis:
        arguments = arguments[:1] * len(items)
    elif len(items) != len(arguments):
        raise EdgepitchError(f"{name} is {reprlib.repr(items)}. Give {len(arguments)} numbers.")
    items = [_converted(kind, item, f"{name}[{at}]", rules) for at, (kind, item) in enumerate(zip(arguments, items))]
    if "rising" in rules and items[0] > items[1]:
        raise EdgepitchError(f"{name} is {items}. Put the lower number first.")
    return items


def _counted(kind: type, value: Any, name: str, rules: Mapping[str, Any]) -> Any:
    least, most = rules.get("length", (0, MAX_ITEMS))
    if not least <= len(_expect(kind, value, name)) <= most:
        raise EdgepitchError(f"{name} has {len(value)} entries. Give {least} to {most}.")
    return value


def _scalar(kind: type, value: Any, name: str, rules: Mapping[str, Any]) -> Any:
    if kind is int and type(value) is float and value.is_integer():  # as in steps = 1e5
        value = int(value)
    if type(value) is int and value.bit_length() > 64:
        raise EdgepitchError(f"{name} is too large for 64 bits. Give a smaller number.")
    value = _expect(kind, float(value) if kind is float and type(value) is int else value, name)
    if kind is str:
        if len(value) > MAX_CHARACTERS:
            raise EdgepitchError(f"{name} has {len(value)} characters. Keep it to {MAX_CHARACTERS}.")
        if "choices" in rules and value not in rules["choices"]:
            raise unknown(name, _short(value), rules["choices"])
    elif "range" in rules and not rules["range"][0] <= value <= rules["range"][1]:
        raise EdgepitchError("{} is {:.10g}. Keep it between {:.10g} and {:.10g}.".format(name, value, *rules["range"]))
    return value


def _plain(value: Any, name: str, field: str, depth: int) -> Any:
    """Data of no fixed form, which must still be shallow and fit to be written as JSON again."""
    if isinstance(value, (dict, list, tuple)):
        if not depth:
            raise EdgepitchError(f"{field} is nested more than {MAX_DEPTH} deep. Flatten it.")
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            _plain(item, _joined(name, key), field, depth - 1)
    elif not (value is None or isinstance(value, (int, str))):
        _expect(float, value, name)
    return value


def _expect(kind: type, value: Any, name: str) -> Any:
    if type(value) is not kind or (isinstance(value, float) and not math.isfinite(value)):
        raise EdgepitchError(f"{name} is {reprlib.repr(value)}. Make it {_TYPE_NAMES[kind]}.")
    return value


def _joined(where: str, key: object) -> str:
    return f"{where}.{_short(key)}" if where else _short(key)


def _short(key: object) -> str:
    return str(key)[:80]


@functools.lru_cache(maxsize=None)
def _fields(kind: type) -> dict[str, tuple[Any, dataclasses.Field]]:
    annotations = {
        name: _evaluated(annotation, owner.__module__)
        for owner in reversed(kind.__mro__)
        for name, annotation in getattr(owner, "__annotations__", {}).items()
    }
    return {field.name: (annotations[field.name], field) for field in dataclasses.fields(kind) if field.init}


def _evaluated(annotation: Any, module: str) -> Any:
    """As ``typing.get_type_hints``, which on Python 3.8 cannot read ``list[int] | None``."""
    if not isinstance(annotation, str):
        return annotation
    tree = ast.fix_missing_locations(_UnionsAsCalls().visit(ast.parse(annotation, mode="eval")))
    names = {"list": List, "Sequence": List, "tuple": Tuple, "dict": Dict, "either": lambda *options: Union[options]}
    return eval(compile(tree, module, "eval"), vars(sys.modules[module]), names)


class _UnionsAsCalls(ast.NodeTransformer):
    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        return ast.Call(ast.Name("either", ast.Load()), [self.visit(node.left), self.visit(node.right)], [])
