"""Einsum as matrix products, which can run in FP16 and INT8, and have none of Einsum's limits in TensorRT 8.5."""

from __future__ import annotations

from typing import Callable, NamedTuple

import numpy as np

from edgepitch.exporting.core.ir import Graph, Node


class _Operand(NamedTuple):
    name: str
    letters: str


def einsum_to_matmul(graph: Graph) -> Graph:
    """Contract the operands from left to right. An equation that takes a diagonal stays as it is."""
    lowered = graph.blank()
    for node in graph.nodes:
        if node.op != "Einsum" or node.output not in graph.shapes:
            lowered.keep(node)
            continue
        (result, *rest), wanted = _parsed(graph, node)
        if any(len(set(letters)) < len(letters) for _, letters in (result, *rest)):
            lowered.keep(node)
            continue
        emit = lowered.emitter(node)
        for index, operand in enumerate(rest, 1):
            result = _product(emit, result, operand, wanted + "".join(letters for _, letters in rest[index:]))
        lowered.add("Identity", _arranged(emit, _summed(emit, result, wanted), wanted), output=node.output)
    return lowered


def _parsed(graph: Graph, node: Node) -> tuple[list[_Operand], str]:
    """The operands and the result's letters, with a digit for each axis that an ellipsis stands for."""
    given, arrow, wanted = node.attributes["equation"].decode().replace(" ", "").partition("->")
    operands, widest = [], ""
    for name, term in zip(node.inputs, given.split(",")):
        digits = "876543210"[9 - (len(graph.shapes[name]) - len(term.replace("...", ""))) :]
        operands.append(_Operand(name, term.replace("...", digits)))
        widest = max(widest, digits, key=len)
    if not arrow:
        wanted = "..." + "".join(sorted(letter for letter in given if letter.isalpha() and given.count(letter) == 1))
    return operands, wanted.replace("...", widest)


def _product(emit: Callable[..., str], left: _Operand, right: _Operand, needed: str) -> _Operand:
    left, right = _summed(emit, left, needed + right.letters), _summed(emit, right, needed + left.letters)
    inner = "".join(letter for letter in left.letters if letter not in needed)
    if not inner:
        letters = "".join(dict.fromkeys(left.letters + right.letters))
        return _Operand(emit("Mul", _arranged(emit, left, letters), _arranged(emit, right, letters)), letters)
    # MatMul takes one axis of each side. All others broadcast, and a "." is an axis of size one that goes again.
    row = next((letter for letter in reversed(left.letters) if letter not in right.letters), ".")
    column = next((letter for letter in reversed(right.letters) if letter not in left.letters), ".")
    batch = "".join(
        letter for letter in dict.fromkeys(left.letters + right.letters) if letter not in inner + row + column
    )

    def rows_of(operand: _Operand, outer: str) -> tuple[str, int]:
        leading = batch if set(batch) & set(operand.letters) else ""
        name = _arranged(emit, operand, leading + outer + inner)
        merged = emit("Reshape", name, np.array([0] * (len(leading) + 1) + [-1])) if len(inner) > 1 else name
        return merged, len(leading)

    (rows, _), (columns, leading) = rows_of(left, row), rows_of(right, column)
    product = emit("MatMul", rows, emit("Transpose", columns, perm=[*range(leading), leading + 1, leading]))
    letters = batch + row + column
    if "." in letters:
        product = emit("Squeeze", product, np.array([axis for axis, letter in enumerate(letters) if letter == "."]))
    return _Operand(product, letters.replace(".", ""))


def _summed(emit: Callable[..., str], operand: _Operand, needed: str) -> _Operand:
    axes = [axis for axis, letter in enumerate(operand.letters) if letter not in needed]
    kept = "".join(letter for letter in operand.letters if letter in needed)
    return _Operand(emit("ReduceSum", operand.name, np.array(axes), keepdims=0), kept) if axes else operand


def _arranged(emit: Callable[..., str], operand: _Operand, letters: str) -> str:
    """With its axes in this order, and one of size one for each letter that it lacks."""
    name, order = operand.name, [operand.letters.index(letter) for letter in letters if letter in operand.letters]
    if order != sorted(order):
        name = emit("Transpose", name, perm=order)
    absent = [axis for axis, letter in enumerate(letters) if letter not in operand.letters]
    return emit("Unsqueeze", name, np.array(absent)) if absent else name
