"""The back ends ort-cuda and ort-tensorrt. The state stays on the device from call to call."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any, Callable, Mapping, Sequence

import numpy as np

from edgepitch.backends.gpu_backend import GpuBackend
from edgepitch.backends.onnx_providers import Provider
from edgepitch.description import FEATURES, SCORES, ModelDescription
from edgepitch.engines.verification import verify, verify_standalone
from edgepitch.errors import EdgepitchError, EdgepitchWarning
from edgepitch.files import PathLike
from edgepitch.runtime.backend import DEFAULT_BATCH, Backend, Session, Use
from edgepitch.runtime.gpu.profiles import CallSizes, profiles_for
from edgepitch.runtime.onnx_library import onnxruntime
from edgepitch.runtime.standalone import (
    AUDIO,
    CONFIDENCE,
    FREQUENCY,
    NEXT_STATE,
    STATE,
    Step,
    StreamSession,
    read_state_size,
)

_ON_THE_CPU = " (some nodes on the CPU)"


class OnnxGpuBackend(GpuBackend):
    """An exported file on the provider ``cuda`` or ``tensorrt``."""

    def __init__(self, onnx_path: PathLike, provider: str, *, batch: int = DEFAULT_BATCH) -> None:
        self._provider = Provider(provider)
        self.name, self.hardware = f"ort-{provider}", self._provider.hardware
        self._graphs: dict[object, Any] = {}
        super().__init__(Path(onnx_path), batch)

    def load(self, standalone: Path, sizes: Sequence[CallSizes]) -> None:
        calls, key = sizes[-1], self._key(sizes)
        with self._lock:
            if key not in self._graphs:
                self._state_size = size = read_state_size(self.unchanged(standalone))

                def judge(graph: Any) -> None:
                    session = _GpuStreams(lambda: graph, (calls.most_streams, size), scores=True)
                    verify_standalone(session, standalone, calls)

                self._open(key, standalone, calls.input_shapes(size), judge)

    def streams(self, streams: int, scores: bool, sizes: Sequence[CallSizes]) -> StreamSession:
        key = self._key(sizes)
        return _GpuStreams(lambda: self._graph(key), (streams, self._state_size), scores=scores)

    def close(self) -> None:
        super().close()
        self._graphs.clear()

    def _prefers_plain(self, standalone: Path, use: Use) -> bool:
        """TensorRT's provider cannot hold the spectra of an FP16 file to FP32. Only a group is worth that risk."""
        may_lower = self._provider.builds_engines and self.description.precision == "fp16"
        return (may_lower and standalone != self._model and use is not Use.GROUP) or super()._prefers_plain(
            standalone, use
        )

    def _key(self, sizes: Sequence[CallSizes]) -> object:
        """The CUDA provider takes any sizes. TensorRT's has one engine for a session, that of its longest calls."""
        return sizes[-1] if self._provider.builds_engines else AUDIO

    def _open_plain(self) -> None:
        description = self.description
        lengths = profiles_for(description.context, self.batch)[-1]
        shapes = {FEATURES: tuple((frames, *description.front_end.shape) for frames in lengths)}

        def judge(graph: Any) -> None:
            verify(_Unverified(graph, description, self.batch), self._model)

        self._open(FEATURES, self._model, shapes, judge)

    def _plain_session(self) -> Session:
        return _GpuSession(lambda: self._graph(FEATURES), self.description)

    def _open(self, key: object, model: Path, shapes: Mapping[str, Any], judge: Callable[[Any], None]) -> None:
        self._graphs[key] = self._provider.open(model, shapes, judge)
        if self._provider.partly_on_cpu and not self.name.endswith(_ON_THE_CPU):
            warnings.warn(
                f"{self.name} leaves some nodes of {model.name} to the CPU, as it does with shape arithmetic.",
                EdgepitchWarning,
                stacklevel=2,
            )
            self.name += _ON_THE_CPU

    def _graph(self, key: object) -> Any:
        self.check_open()
        return self._graphs[key]


class _Unverified(Backend):
    def __init__(self, graph: Any, description: ModelDescription, batch: int) -> None:
        super().__init__(description, batch)
        self._graph = graph

    def session(self) -> Session:
        return _GpuSession(lambda: self._graph, self.description)


class _GpuSession(Session):
    def __init__(self, graph: Callable[[], Any], description: ModelDescription) -> None:
        self._graph, self._names = graph, [*zip(description.input_names[1:], description.output_names[1:])]
        self._state = [_on_the_host(np.zeros(shape, np.float32)) for shape in description.state]

    def run(self, features: np.ndarray) -> np.ndarray:
        (scores,), self._state = _run(self._graph(), FEATURES, features, [SCORES], self._names, self._state)
        return scores


class _GpuStreams(StreamSession):
    def __init__(self, graph: Callable[[], Any], shape: tuple[int, int], *, scores: bool) -> None:
        self._graph, self._wanted = graph, [FREQUENCY, CONFIDENCE, *[SCORES] * scores]
        self._state = _on_the_host(np.zeros(shape, np.float32))

    def run(self, audio: np.ndarray) -> Step:
        results, (self._state,) = _run(self._graph(), AUDIO, audio, self._wanted, [(STATE, NEXT_STATE)], [self._state])
        return Step(*results)

    def state(self, stream: int) -> np.ndarray:
        return self._state.numpy()[stream].copy()

    def set_state(self, stream: int, state: np.ndarray) -> None:
        states = self._state.numpy().copy()
        states[stream] = state
        self._state = _on_the_host(states)


def _on_the_host(array: np.ndarray) -> Any:
    return onnxruntime.OrtValue.ortvalue_from_numpy(array)


def _run(
    graph: Any, name: str, new: np.ndarray, wanted: list[str], state_names: list[tuple[str, str]], state: list[Any]
) -> tuple[list[np.ndarray], list[Any]]:
    """The ``wanted`` outputs on the host, and the next state on the device."""
    new, binding = np.ascontiguousarray(new), graph.io_binding()
    binding.bind_cpu_input(name, new)
    for output in wanted:
        binding.bind_output(output)
    for (before, after), value in zip(state_names, state):
        binding.bind_ortvalue_input(before, value)
        binding.bind_output(after, "cuda")
    try:
        graph.run_with_iobinding(binding)
    except RuntimeError as error:
        raise EdgepitchError(f"ONNX Runtime failed on the GPU: {error}. Run: edgepitch doctor") from error
    outputs = binding.get_outputs()
    return [value.numpy().copy() for value in outputs[: len(wanted)]], outputs[len(wanted) :]
