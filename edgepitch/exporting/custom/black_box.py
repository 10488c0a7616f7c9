"""A user's network as it came: something to run on audio, and to read a graph from."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import hashlib
import itertools
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, Iterator, Mapping, Sequence

import numpy as np
import onnx
import onnx.inliner
import torch
from onnx import helper, numpy_helper
from torch import Tensor, nn

from edgepitch.description import METADATA_KEY
from edgepitch.errors import EdgepitchError, unknown
from edgepitch.exporting.core.execution import onnx_step
from edgepitch.exporting.core.ir import Graph
from edgepitch.exporting.custom.spec import Spec
from edgepitch.exporting.importers.onnx_graph import Locator, add_model, tensor_names, without_branches
from edgepitch.exporting.importers.user_tracing import first_non_finite_line, line_of, trace_module
from edgepitch.model_files.metadata import MAX_MODEL_BYTES

_OLDEST_OPSET = 13
_QUANTISED = frozenset({"QuantizeLinear", "DequantizeLinear", "DynamicQuantizeLinear"})


class RunError(EdgepitchError):
    """The network itself raised, perhaps only because of its input's shape."""


class BlackBox(ABC):
    """``name`` is for messages, ``runner`` is what files are checked against, and ``source`` credits the weights."""

    name: str
    runner: str
    source: str
    #: Where to look if the graph does not do what the network does, as a sentence. Known after ``add_to``.
    advice: str
    #: The zeros that each state of its own step starts as, by the name of its input.
    first_state: dict[str, np.ndarray]

    @abstractmethod
    def __call__(self, audio: np.ndarray, state: Sequence[np.ndarray] = ()) -> dict[str, np.ndarray]:
        """The network's float outputs, by their names or else their positions. With no ``state``, from the first."""

    @abstractmethod
    def add_to(
        self, graph: Graph, audio: str, example: np.ndarray, free_axis: int | None, state: Sequence[str] = ()
    ) -> dict[str, str]:
        """Append the network, reading the tensors ``audio`` and ``state``, and return the tensor for each output."""

    def _state_tensors(self, graph: Graph, state: Sequence[str]) -> list[str]:
        return [*state] or [graph.constant(zeros) for zeros in self.first_state.values()]

    def non_finite_at(self, audio: np.ndarray) -> str:
        """Where NaN or infinity first arises on this input, if that can be told."""
        return ""


class TorchModule(BlackBox):
    """A module in evaluation mode, on the CPU and in float32."""

    runner = "PyTorch"

    def __init__(self, module: nn.Module, source: str, spec: Spec) -> None:
        self._module, self.name, self.source = module, type(module).__name__, source
        self._method: Any = getattr(module, spec.step, None) if spec.step else module
        if not callable(self._method):
            raise EdgepitchError(f"{self.name} has no method {spec.step}. Correct the spec's step, or leave it out.")
        if unshaped := [state.input for state in spec.state if not state.shape]:
            raise EdgepitchError(f"The state {unshaped[0]} needs a shape. Add one, as in shape = [1, 1, 64].")
        self.first_state = {state.input: np.zeros(state.shape or (), np.float32) for state in spec.state}

    def _outputs(self, audio: Tensor, *state: Tensor) -> dict[str, Tensor]:
        """Names such as ``state.0`` and ``state.1`` are the members of one argument, a tuple."""
        arguments: dict[str, Any] = {}
        for name, tensor in zip(self.first_state, state):
            argument, dot, _ = name.partition(".")
            arguments[argument] = (*arguments.get(argument, ()), tensor.clone()) if dot else tensor.clone()
        return _float_tensors(self._method(audio.clone(), **arguments))

    def __call__(self, audio: np.ndarray, state: Sequence[np.ndarray] = ()) -> dict[str, np.ndarray]:
        try:
            with torch.no_grad():
                outputs = self._outputs(*map(torch.tensor, (audio, *(state or self.first_state.values()))))
        except Exception as error:  # the user's code may raise anything
            where = f" at {line}" if (line := line_of(error)) else ""
            raise RunError(f"{type(error).__name__}{where}: {' '.join(str(error).split())[:300]}") from error
        return {name: tensor.detach().float().numpy().copy() for name, tensor in outputs.items()}

    def add_to(
        self, graph: Graph, audio: str, example: np.ndarray, free_axis: int | None, state: Sequence[str] = ()
    ) -> dict[str, str]:
        def step(*inputs: Tensor) -> tuple[Tensor, ...]:
            return tuple(self._outputs(*inputs).values())

        examples = {"audio": example, **{f"state{at}": zeros for at, zeros in enumerate(self.first_state.values())}}
        model, locate, frozen = trace_module(self._module, step, examples, free_axis)
        self.advice = "Look for state that it keeps between calls, or for a change in place to a view of a tensor."
        if frozen:
            self.advice = (
                f"Tracing fixes whatever leaves a tensor for Python, as at {'; '.join(frozen[-4:])}. Keep sizes as "
                "x.shape[i], without int() or len(), and write a choice as torch.where."
            )
        inputs = dict(zip(examples, [audio, *self._state_tensors(graph, state)]))
        return dict(zip(self(example), _appended(graph, model, inputs, locate)))

    def non_finite_at(self, audio: np.ndarray) -> str:
        return first_non_finite_line(lambda: self(audio))


@contextlib.contextmanager
def for_inference(module: nn.Module) -> Iterator[nn.Module]:
    """The module in evaluation mode, or a float32 copy of it on the CPU. The caller's own is left as it was."""
    if isinstance(module, (nn.DataParallel, nn.parallel.DistributedDataParallel)):
        module = module.module
    module = getattr(module, "_orig_mod", module)  # from torch.compile
    if any(isinstance(part, torch.jit.ScriptModule) for part in module.modules()):
        raise EdgepitchError(
            "This network is compiled to TorchScript, in whole or in part. Give the module as it was before "
            "torch.jit.script, or write it with torch.onnx.export and export that file."
        )
    tensors = itertools.chain(module.parameters(), module.buffers())
    if any(each.device.type != "cpu" or (each.is_floating_point() and each.element_size() < 4) for each in tensors):
        module = copy.deepcopy(module).to("cpu", torch.float32)
    modes = {part: part.training for part in module.modules()}
    try:
        with torch.random.fork_rng(devices=[]):
            yield module.eval()
    finally:
        for part, training in modes.items():
            part.training = training


class OnnxFile(BlackBox):
    """Somebody's ONNX file. The spec gives a value for each input but the audio and the state."""

    advice = "If its length was fixed as it was written, write it again with a dynamic axis for time."

    def __init__(self, path: Path, spec: Spec) -> None:
        self.name = self.runner = path.name
        self._model = _read_onnx(path)
        self.source = f"ONNX file {path.name} (SHA-256 {hashlib.sha256(path.read_bytes()).hexdigest()[:16]})"
        if spec.step:
            raise EdgepitchError("step names a method of a PyTorch module. For an ONNX file, remove it.")
        if layer := _in_training_mode(self._model):
            raise EdgepitchError(
                f"{self.name} was written in training mode, as its {layer} shows. Call eval() on the module, leave "
                "out the argument training, and write it again."
            )
        self._bind(spec)
        self._type = helper.tensor_dtype_to_np_dtype(self._model.graph.input[0].type.tensor_type.elem_type)
        if self._type.kind != "f":
            raise EdgepitchError(f"{self.name} takes {self._type} audio. Write it again to take floats from -1 to 1.")
        # Many files declare the length that they were traced at, and yet run at any.
        for value in (*self._model.graph.input, *self._model.graph.output):
            value.type.tensor_type.ClearField("shape")
        self._model.graph.ClearField("value_info")
        try:
            self._step = onnx_step(self._model)
        except Exception as error:  # ONNX Runtime's errors share no narrower base
            raise EdgepitchError(f"ONNX Runtime cannot load {path} ({error}). Check that it runs by itself.") from error

    def __call__(self, audio: np.ndarray, state: Sequence[np.ndarray] = ()) -> dict[str, np.ndarray]:
        try:
            outputs = zip(self._model.graph.output, self._step(self._inputs(audio, state)))
        except Exception as error:
            raise RunError(" ".join(str(error).split())[-300:]) from error
        floats = ((value.name, array) for value, array in outputs if isinstance(array, np.ndarray))
        return {name: array.astype(np.float32) for name, array in floats if array.dtype.kind == "f"}

    def add_to(
        self, graph: Graph, audio: str, example: np.ndarray, free_axis: int | None, state: Sequence[str] = ()
    ) -> dict[str, str]:
        model = onnx.inliner.inline_local_functions(self._model) if self._model.functions else self._model
        if any(not opset.domain and opset.version < _OLDEST_OPSET for opset in model.opset_import):
            model = self._upgraded(model, example)
        model = without_branches(model, self._inputs(example))
        inputs = dict(zip((value.name for value in model.graph.input), [audio, *self._state_tensors(graph, state)]))
        tensors = _appended(
            graph, model, inputs, lambda node: (node.name.strip("/"), f"the node {node.name or node.output[0]!r}")
        )
        return dict(zip((value.name for value in model.graph.output), tensors))

    def _inputs(self, audio: np.ndarray, state: Sequence[np.ndarray] = ()) -> list[np.ndarray]:
        return [np.ascontiguousarray(each, self._type) for each in (audio, *(state or self.first_state.values()))]

    def _bind(self, spec: Spec) -> None:
        graph = self._model.graph
        stored = {tensor.name for tensor in graph.initializer}  # old files list these as inputs too
        inputs = {value.name: value for value in graph.input if value.name not in stored}

        def taken(name: str) -> tuple[onnx.ValueInfoProto, list[int]]:
            if name not in inputs:
                raise unknown(f"input of {self.name}", name, inputs)
            return inputs[name], [size.dim_value or 1 for size in inputs.pop(name).type.tensor_type.shape.dim]

        for name, number in spec.inputs.items():
            declared, shape = taken(name)
            value = np.full(shape, number, helper.tensor_dtype_to_np_dtype(declared.type.tensor_type.elem_type))
            graph.initializer.append(numpy_helper.from_array(value, name))
        states = {state.input: taken(state.input) for state in spec.state}
        self.first_state = {it.input: np.zeros(it.shape or states[it.input][1], np.float32) for it in spec.state}
        if len(inputs) != 1:
            raise EdgepitchError(
                f"Of the inputs of {self.name}, the spec leaves open: {', '.join(inputs) or 'none'}. One takes the "
                "audio. Give each other one a value in the spec, as a line `name = 1.0` under [inputs], "
                "or list it under [[state]]."
            )
        kept = copy.deepcopy([*inputs.values(), *(declared for declared, _ in states.values())])
        graph.ClearField("input")
        graph.input.extend(kept)
        self._model.ir_version = max(self._model.ir_version, 4)

    def _upgraded(self, model: onnx.ModelProto, example: np.ndarray) -> onnx.ModelProto:
        model = copy.deepcopy(model)
        for value, array in zip(model.graph.input, self._inputs(example)):
            for _ in array.shape:  # the converter needs the rank
                value.type.tensor_type.shape.dim.add()
        try:
            return onnx.version_converter.convert_version(model, _OLDEST_OPSET)
        except Exception as error:
            raise EdgepitchError(
                f"{self.name} has an old opset, and cannot be converted ({error}). Write it again with opset 17."
            ) from error


def _read_onnx(path: Path) -> onnx.ModelProto:
    try:
        if path.stat().st_size > MAX_MODEL_BYTES:
            raise ValueError("it is over the limit of 1 GiB")
        model = onnx.load(path, format="protobuf")
        if not model.graph.node:
            raise ValueError("it holds no graph")
    except Exception as error:  # protobuf's errors, and those of weights that lie in files beside it
        reason = error.strerror if isinstance(error, OSError) else error
        raise EdgepitchError(f"Cannot read {path} as an ONNX file: {reason}. Give the whole file.") from error
    if any(entry.key == METADATA_KEY for entry in model.metadata_props):
        raise EdgepitchError(
            f"{path} came from edgepitch, and needs no export. For another precision, export its source."
        )
    if _QUANTISED.intersection(node.op_type for node in model.graph.node):
        raise EdgepitchError(f"{path} is quantised already. Give the float file that it was made from.")
    return model


def _appended(graph: Graph, model: onnx.ModelProto, inputs: Mapping[str, str], locate: Locator) -> list[str]:
    """Under fresh names, which cannot clash with ours."""
    return add_model(graph, model, locate, {**inputs, **{name: graph.name() for name in tensor_names(model)}})


def _in_training_mode(model: onnx.ModelProto) -> str | None:
    """The kind of a layer that would still be learning, or dropping values at random."""
    constants = {tensor.name: tensor for tensor in model.graph.initializer}
    constants.update({node.output[0]: node.attribute[0].t for node in model.graph.node if node.op_type == "Constant"})
    for node in model.graph.node:
        flags = [numpy_helper.to_array(constants[name]) for name in node.input[2:] if name in constants]
        if (node.op_type == "Dropout" and any(flags)) or (node.op_type == "BatchNormalization" and node.output[1:]):
            return node.op_type
    return None


def _float_tensors(returned: Any) -> dict[str, Tensor]:
    if dataclasses.is_dataclass(returned) and not isinstance(returned, Mapping):
        returned = vars(returned)
    if not isinstance(returned, Mapping):
        values = returned if isinstance(returned, (tuple, list)) else [returned]
        returned = dict(zip(getattr(returned, "_fields", itertools.count()), values))
    tensors = {}
    for name, each in returned.items():
        if isinstance(each, (tuple, list)):  # such as an LSTM's two states
            tensors.update({f"{name}.{inner}": tensor for inner, tensor in _float_tensors(each).items()})
        elif isinstance(each, Tensor) and each.is_floating_point():
            tensors[str(name)] = each
    return tensors
