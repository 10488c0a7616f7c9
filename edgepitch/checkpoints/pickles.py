"""Reading a pickle as a description of objects, without making any of them.

PyTorch's ``weights_only`` reader refuses a whole file for one numpy scalar, and can allow a class only once it is
imported. Here every name in a file becomes an ``InertObject``, and calling one only makes another. So there is no
list of safe classes to keep, and nothing that a file can run.
"""

from __future__ import annotations

import pickle
from typing import IO, Any


class InertObject:
    """A class or function that a pickle names, or what a call to one would have made."""

    def __init__(self, name: str, arguments: tuple[Any, ...] = ()) -> None:
        #: With its module, such as ``collections.OrderedDict``.
        self.name = name
        self.arguments = arguments
        #: What the object would hold as a mapping or a list.
        self.items: dict[Any, Any] = {}
        #: Usually its attributes, as a dict.
        self.state: Any = None

    def __call__(self, *arguments: Any) -> InertObject:
        return InertObject(self.name, arguments)

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def __setitem__(self, key: Any, value: Any) -> None:
        self.items[key] = value

    def append(self, value: Any) -> None:
        self.items[len(self.items)] = value

    add = append


def read_pickle(file: IO[bytes], references: list[InertObject] | None = None) -> Any:
    """The next pickle in a file, as plain data and records.

    Each reference to a storage outside the pickle becomes a record of its fields, and is added to ``references``.
    """
    return _Unpickler(file, [] if references is None else references).load()


# The unpickler written in Python, since only its opcodes can be replaced.
class _Unpickler(pickle._Unpickler):
    def __init__(self, file: IO[bytes], references: list[InertObject]) -> None:
        super().__init__(file, encoding="latin-1")  # Python 2's strings may hold any bytes
        self._references = references

    def find_class(self, module: str, name: str) -> InertObject:
        return InertObject(f"{module}.{name}")

    def persistent_load(self, fields: Any) -> InertObject:
        if fields[0] == "module":  # the legacy layout keeps a module's source code beside its class
            return fields[1]
        self._references.append(InertObject("reference", tuple(fields)))
        return self._references[-1]

    def _call(self: Any) -> None:
        arguments = self.stack.pop()
        self.stack[-1] = self.stack[-1](*arguments)

    def _call_without_keywords(self: Any) -> None:
        self.stack.pop()
        self._call()

    dispatch = dict(pickle._Unpickler.dispatch)  # noqa: RUF012
    dispatch[pickle.NEWOBJ[0]] = _call
    dispatch[pickle.NEWOBJ_EX[0]] = _call_without_keywords
    # These would take real classes from copyreg's cache, without asking find_class.
    del dispatch[pickle.EXT1[0]], dispatch[pickle.EXT2[0]], dispatch[pickle.EXT4[0]]
