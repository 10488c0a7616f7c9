"""The back ends ort-cuda and ort-tensorrt. The state stays on the device from call to call."""

from __future__ import annotations

import functools
import warnings
from pathlib import Path
from typing import Any, Callable, Sequence

import numpy as np

from edgepitch.backends.ort import providers
from edgepitch.backends.ort.library import onnxruntime
from edgepitch.backends.verification import verify
from edgepitch.errors import EdgepitchError, EdgepitchWarning
from edgepitch.inference.profiles import Profile
from edgepitch.inference.runner import Outputs, Rows, Runner, Session, closed_error
from edgepitch.model_files.rewriting import has_relu_rnn
from edgepitch.model_files.signatures import STATE, Signature, read_signature

_ON_THE_CPU = " (some nodes on the CPU)"


class CudaProviderRunner(Runner):
    """One loaded graph takes calls of any size."""

    name, provider, shares_a_file = "ort-cuda", providers.CUDA, False

    def __init__(self, path: Path, threads: int | None = None) -> None:
        self.hardware = providers.require_provider(self.provider)
        self.signature, self._path, self._model = read_signature(path), path, path.read_bytes()
        self._graphs: dict[Profile | None, Any] = {}
        self._closed = False

    def load(self, profiles: Sequence[Profile]) -> None:
        if self._closed:
            raise closed_error()
        if (key := self._key(profiles)) in self._graphs:
            return
        self._graphs[key], wholly_on_gpu = self._open(profiles[-1])
        if not (wholly_on_gpu or self.name.endswith(_ON_THE_CPU)):
            lacks_rnn = self.provider == providers.CUDA and has_relu_rnn(self._model)
            what = "the ReLU RNN, which it lacks, and any shape arithmetic" if lacks_rnn else "some nodes"
            warnings.warn(
                f"{self.name} leaves to the CPU {what} in {self._path.name}. The tensorrt back end does not.",
                EdgepitchWarning,
                stacklevel=2,
            )
            self.name += _ON_THE_CPU

    def session(self, profiles: Sequence[Profile], streams: int = 1, *, scores: bool = False) -> Session:
        return _ProviderSession(functools.partial(self._graph, self._key(profiles)), self.signature, streams, scores)

    def close(self) -> None:
        self._closed = True
        self._graphs.clear()

    def _graph(self, key: Profile | None) -> Any:
        if self._closed:
            raise closed_error()
        return self._graphs[key]

    def _key(self, profiles: Sequence[Profile]) -> Profile | None:
        return None

    def _open(self, profile: Profile) -> providers.Opened:
        if self.signature.description.precision == "int8":
            raise EdgepitchError(
                "ort-cuda would run an INT8 file in FP32. Use the FP16 file, or the tensorrt back end."
            )
        return providers.open_on_cuda(self._model, self._path.name)


class TensorRTProviderRunner(CudaProviderRunner):
    """A session has one engine, that of its longest calls."""

    name, provider, keeps_types = "ort-tensorrt", providers.TENSORRT, False

    def _key(self, profiles: Sequence[Profile]) -> Profile:
        return profiles[-1]

    def _open(self, profile: Profile) -> providers.Opened:
        def check(graph: Any) -> None:
            verify(lambda streams: _ProviderSession(lambda: graph, self.signature, streams, True), self._model, profile)

        return providers.open_on_tensorrt(self._model, self._path.name, self.signature, profile, check)


class _ProviderSession(Session):
    def __init__(self, graph: Callable[[], Any], signature: Signature, streams: int, scores: bool) -> None:
        self._graph, self._signature, self._outputs = graph, signature, signature.outputs(scores)
        shapes = signature.state_shapes(streams)
        self._states = {name: _on_the_host(np.zeros(shape, np.float32)) for name, shape in shapes.items()}

    def run(self, new: np.ndarray, rows: Rows = None) -> Outputs:
        if rows is None:
            return self._run(new)
        # Its values cannot be edited on the device, so the absent streams' state is put back by way of the host.
        kept = self._states[STATE].numpy().copy()
        audio = np.zeros((len(kept), new.shape[1]), np.float32)
        audio[rows] = new
        outputs = self._run(audio)
        kept[rows] = self._states[STATE].numpy()[rows]
        self._states[STATE] = _on_the_host(kept)
        return {name: output[rows] for name, output in outputs.items()}

    def reset(self, row: int) -> None:
        states = self._states[STATE].numpy().copy()
        states[row] = 0
        self._states[STATE] = _on_the_host(states)

    def _run(self, new: np.ndarray) -> Outputs:
        graph, new = self._graph(), np.ascontiguousarray(new)
        binding = graph.io_binding()
        binding.bind_cpu_input(self._signature.input, new)
        for name in self._outputs:
            binding.bind_output(name)
        for name, next_name in self._signature.states.items():
            binding.bind_ortvalue_input(name, self._states[name])
            binding.bind_output(next_name, "cuda")
        try:
            graph.run_with_iobinding(binding)
        except RuntimeError as error:
            raise EdgepitchError(f"ONNX Runtime failed on the GPU: {error}. Run: edgepitch doctor") from error
        values = binding.get_outputs()
        self._states = dict(zip(self._states, values[len(self._outputs) :]))
        return {name: value.numpy().copy() for name, value in zip(self._outputs, values)}


def _on_the_host(array: np.ndarray) -> Any:
    return onnxruntime.OrtValue.ortvalue_from_numpy(array)
