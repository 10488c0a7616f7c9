"""Just enough of protobuf's wire format, and of onnx.proto, to read and rewrite a file without the onnx package."""

from __future__ import annotations

import contextlib
import io
from typing import BinaryIO, Iterator

from edgepitch.errors import EdgepitchError

_VARINT, _LENGTH_DELIMITED = 0, 2  # the only wire types in the messages read here


# The numbers of the fields that are used, by message.
class Model:
    GRAPH, METADATA = 7, 14


class Entry:
    KEY, VALUE = 1, 2


class Graph:
    NODES, CONSTANTS, INPUTS, OUTPUTS = 1, 5, 11, 12


class Node:
    INPUTS, OUTPUTS, OPERATOR, ATTRIBUTES = 1, 2, 4, 5


class Attribute:
    NAME, INTEGER = 1, 3


class Tensor:
    TYPE, NAME, DATA = 2, 8, 9
    #: Two values of ``TYPE``.
    FP32, FP16 = 1, 10


class ValueInfo:
    NAME = 1
    #: Through its type and tensor type.
    TO_SHAPE = (2, 1, 2)


class Shape:
    DIMENSIONS = 1


class Dimension:
    VALUE, NAME = 1, 2


@contextlib.contextmanager
def reading_a_graph() -> Iterator[None]:
    """Around code that takes a graph apart. A malformed message, or one that lacks a field, is a damaged file."""
    try:
        yield
    except (ValueError, IndexError) as error:
        raise EdgepitchError(f"The model's graph is damaged ({error}). Export or copy the file again.") from error


def fields(message: BinaryIO) -> Iterator[tuple[int, int]]:
    """Yield the number and length of each length-delimited field, with the file at its first byte."""
    return ((number, length) for number, _, length in _spans(message) if length is not None)


def values(message: bytes, number: int) -> list[bytes]:
    """The contents of a repeated string or message field."""
    stream = io.BytesIO(message)
    return [stream.read(length) for found, length in fields(stream) if found == number]


def replaced(message: bytes, contents: dict[int, list[bytes]]) -> bytes:
    """A message with new contents for some of its string or message fields."""
    stream, parts = io.BytesIO(message), []
    for number, start, length in _spans(stream):
        if number not in contents:
            parts.append(message[start : stream.tell() + (length or 0)])
    for number, items in contents.items():
        parts += [_encoded(number << 3 | _LENGTH_DELIMITED) + _encoded(len(item)) + item for item in items]
    return b"".join(parts)


def integer_field(number: int, value: int) -> bytes:
    """A message that holds only this integer, which is not negative."""
    return _encoded(number << 3 | _VARINT) + _encoded(value)


def _spans(message: BinaryIO) -> Iterator[tuple[int, int, int | None]]:
    """Each field's number, the position of its key, and the length of what follows, if it has one."""
    size = message.seek(0, io.SEEK_END)
    start = message.seek(0)
    while start < size:
        number, wire_type = divmod(_varint(message), 8)
        value = _varint(message)
        length = value if wire_type == _LENGTH_DELIMITED else None
        end = message.tell() + (length or 0)
        if number == 0 or wire_type not in (_VARINT, _LENGTH_DELIMITED) or end > size:
            raise ValueError("not a protobuf message")
        yield number, start, length
        start = message.seek(end)


def _varint(message: BinaryIO) -> int:
    value = 0
    for shift in range(0, 70, 7):
        (byte,) = message.read(1)
        value |= (byte & 0x7F) << shift
        if byte < 0x80:
            return value
    raise ValueError("endless varint")


def _encoded(value: int) -> bytes:
    return bytes([value]) if value < 0x80 else bytes([value & 0x7F | 0x80]) + _encoded(value >> 7)
