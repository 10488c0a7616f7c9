"""Tracing a module that was written with no thought of export, and saying which of its lines is at fault."""

from __future__ import annotations

import functools
import inspect
import linecache
import os
import re
import traceback
from types import FrameType
from typing import Any, Callable, Iterable, NamedTuple

import numpy as np
import onnx
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from edgepitch.errors import EdgepitchError
from edgepitch.exporting.importers.complex_pair import ComplexPair, NotLoweredError, is_complex
from edgepitch.exporting.importers.onnx_graph import Locator
from edgepitch.exporting.importers.torch_lowering import LOWERINGS
from edgepitch.exporting.importers.tracing import callers_of, traced_model

_NOT_THE_USERS = tuple(
    folder + os.sep for folder in (os.path.dirname(torch.__file__), os.path.dirname(os.path.dirname(__file__)))
)
#: These take a value out of the trace, which then holds it for every input.
_FREEZING = frozenset(
    {"__bool__", "__int__", "__index__", "__float__", "__len__", "item", "tolist", "numpy", "__array__", "__iter__"}
)
_INSTEAD = {
    "median": "Use a mean, or torch.topk with a fixed k.",
    "quantile": "Use torch.topk with a fixed k.",
    "kthvalue": "Use torch.topk with a fixed k.",
    "cummax": "Use max_pool1d over a fixed window.",
    "cumprod": "Use exp(cumsum(log(x))).",
    "searchsorted": "Count the edges below each value: (x[..., None] > edges).sum(-1).",
    "bucketize": "Count the edges below each value: (x[..., None] > edges).sum(-1).",
    "as_strided": "Cut the frames with unfold.",
    "istft": "Use conv_transpose1d with the inverse basis, or work on the spectrum itself.",
    "complex": "Work on .real and .imag, or take .abs() first.",
    "Fourier": "Transform short frames, as torch.stft does.",
}
_USUAL_REMEDY = "Write it with convolutions, matrix products and element-wise functions."


class Traced(NamedTuple):
    """``frozen`` lists the lines at which a tensor became a Python value."""

    model: onnx.ModelProto
    locate: Locator
    frozen: list[str]


def trace_module(
    module: nn.Module, step: Callable[..., Any], examples: dict[str, np.ndarray], free_axis: int | None
) -> Traced:
    """Trace ``step``, which calls ``module``, with the functions that ONNX lacks lowered on the way."""
    mode, modules = _Lowering(), [name for name, _ in module.named_modules()]

    def lowered(*inputs: Tensor) -> Any:
        with mode:
            return step(*inputs)

    def locate(node: onnx.NodeProto) -> tuple[str, str]:
        lines = [list(mode.lines)[int(number)] for number in re.findall(r"/line(\d+)", node.name)]
        return ["", *callers_of(node, modules)][-1], ["", *lines][-1]

    try:
        model = traced_model(module, lowered, [*examples.values()], [*examples], free_axis)
    except Exception as error:  # from the user's code, or from anywhere in PyTorch's exporter
        raise _refusal(type(module).__name__, error, mode) from error
    return Traced(model, locate, list(mode.frozen))


def line_of(error: BaseException) -> str:
    """The user's innermost line on the way to this error, or nothing."""
    return _users_line(reversed(list(traceback.walk_tb(error.__traceback__))))


def first_non_finite_line(run: Callable[[], Any]) -> str:
    """The line at which ``run`` first makes NaN or infinity out of finite values, or nothing."""
    with _Watching() as mode:
        run()
    return mode.line


class _Lowering(TorchFunctionMode):
    """Sees every call of a PyTorch function. It numbers the user's lines, and writes the number into the trace."""

    def __init__(self) -> None:
        super().__init__()
        self.lines: dict[str, int] = {}
        self.frozen: dict[str, None] = {}
        self.first_calls: dict[str, str] = {}

    def __torch_function__(self, function: Any, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        line, name = _users_line(traceback.walk_stack(inspect.currentframe())), getattr(function, "__name__", "")
        self.first_calls.setdefault(name.strip("_"), line)
        if name in _FREEZING and line:
            self.frozen[line] = None
        if function in LOWERINGS:
            function = LOWERINGS[function]
        elif name != "__get__" and any(map(is_complex, args)):
            function = functools.partial(_on_pairs, function)
        trace = torch._C._get_tracing_state()
        trace.push_scope(f"Line::line{self.lines.setdefault(line, len(self.lines))}")
        try:
            result = function(*args, **(kwargs or {}))
        finally:
            trace.pop_scope()
        if isinstance(result, Tensor) and result.is_complex() and args and isinstance(args[0], Tensor):
            raise NotLoweredError(f"{name} with a complex result")  # which would pass for a constant from here on
        return result


def _on_pairs(function: Any, *args: Any, **kwargs: Any) -> Any:
    return ComplexPair.__torch_function__(function, (), args, kwargs)


class _Watching(TorchFunctionMode):
    line = ""

    def __torch_function__(self, function: Any, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        sound = not self.line and any(isinstance(each, Tensor) for each in args) and all(map(_is_finite, args))
        result = function(*args, **(kwargs or {}))
        if sound and not _is_finite(result):
            self.line = _users_line(traceback.walk_stack(inspect.currentframe()))
        return result


def _is_finite(value: Any) -> bool:
    return bool(torch.as_tensor(value).isfinite().all()) if isinstance(value, (Tensor, float)) else True


def _users_line(frames: Iterable[tuple[FrameType, int]]) -> str:
    for frame, number in frames:
        file = frame.f_code.co_filename
        if not file.startswith((*_NOT_THE_USERS, "<frozen")):
            text = linecache.getline(file, number).strip()
            return f"{os.path.basename(file)}:{number}" + (f" (`{text}`)" if text else "")
    return ""


def _refusal(name: str, error: Exception, mode: _Lowering) -> EdgepitchError:
    reason = (str(error).strip() or type(error).__name__).splitlines()[0][:300].rstrip(". ")
    if missing := re.search(r"operator '\w+::(\w+)'", reason):
        reason, line = f"ONNX has no form of {missing[1]}", mode.first_calls.get(missing[1].strip("_"), "")
    elif isinstance(error, NotLoweredError):
        reason, line = f"ONNX has no form of {reason}", line_of(error)
    else:  # the exporter's own errors quote the node, with its scope
        scopes = re.findall(r"Line::line(\d+)", str(error))
        line = list(mode.lines)[int(scopes[0])] if scopes else line_of(error)
    remedy = next((remedy for word, remedy in _INSTEAD.items() if word in reason), _USUAL_REMEDY)
    return EdgepitchError(f"{name} cannot be exported{f' because of {line}' if line else ''}: {reason}. {remedy}")
