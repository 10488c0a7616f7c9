"""All that a back end holds on the GPU, kept in one place so that it is freed in the right order."""

from __future__ import annotations

from typing import Any, Mapping

import numpy as np

from edgepitch.backends.tensorrt.cuda import Gpu
from edgepitch.backends.tensorrt.cuda_graph import CudaGraph
from edgepitch.backends.tensorrt.library import Library
from edgepitch.errors import EdgepitchError
from edgepitch.inference.runner import closed_error


class Resources:
    """Everything but ``close`` and ``layer_report`` belongs inside ``with gpu:``.

    Streams, events and TensorRT's objects die with their last reference, which must go while the context is current.
    So only a *holder* may keep one, and closing empties every holder.
    """

    def __init__(self, library: Library, gpu: Gpu) -> None:
        self.library, self.gpu = library, gpu
        self.graphs: list[CudaGraph] = []
        self._closed = False
        self._runtime: Any = None
        self._holders: list[Any] = []
        self._streams: list[Any] = []
        self._engines: list[Any] = []
        self._contexts: list[Any] = []
        self._memory: list[Any] = []

    def holder(self, holder: object) -> None:
        """Let an object keep references until ``close``."""
        self._holders.append(holder)

    def stream(self) -> Any:
        self._streams.append(self.gpu.stream())
        return self._streams[-1]

    def allocate(self, shape: tuple[int, ...]) -> Any:
        self._memory.append(self.gpu.allocate(shape))
        return self._memory[-1]

    def pinned(self, shape: tuple[int, ...]) -> np.ndarray:
        array = self.gpu.pinned(shape)
        self._memory.append(array.base)
        return array

    def load(self, engine: bytes) -> Any:
        """An execution context, on an engine of its own."""
        try:
            self._runtime = self._runtime or self.library.trt.Runtime(self.library.logger)
        except (TypeError, RuntimeError) as error:  # a constructor that returns null raises TypeError
            raise self.library.cannot_start() from error
        self._engines.append(self._runtime.deserialize_cuda_engine(engine))
        self.require(self._engines[-1] is not None, "load the engine")
        self._contexts.append(self._engines[-1].create_execution_context())
        self.require(self._contexts[-1] is not None, "create an execution context")
        return self._contexts[-1]

    def check_tensors(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        """Buffers are sized from the description, so the last engine loaded must agree with it."""
        expected = {name: (shape, self.library.trt.float32) for name, shape in shapes.items()}
        found = {}
        for index in range(self._engines[-1].num_io_tensors):
            name = self._engines[-1].get_tensor_name(index)
            found[name] = (tuple(self._contexts[-1].get_tensor_shape(name)), self._engines[-1].get_tensor_dtype(name))
        if found != expected:
            raise EdgepitchError(f"The graph has tensors {found}, but describes {expected}. Export the model again.")

    def layer_report(self) -> str:
        """TensorRT's own account of the layers of the last engine loaded, as JSON."""
        with self.library.keeping_interrupts(), self.gpu:
            inspector = self._engines[-1].create_engine_inspector()
            inspector.execution_context = self._contexts[-1]  # without its shapes, no tensor's type is shown
            report = inspector.get_engine_information(self.library.trt.LayerInformationFormat.JSON)
            del inspector
            return report

    def require(self, succeeded: bool, action: str) -> None:
        """Turn TensorRT's False into an error with its reason."""
        if not succeeded:
            raise EdgepitchError(
                f"{self.library} could not {action}: {self.library.reason()}. If memory ran out, close other "
                "programs; otherwise build the engine again: edgepitch build MODEL.onnx --force"
            )

    def check_open(self) -> None:
        if self._closed:
            raise closed_error()

    def close(self) -> None:
        """Wait for the GPU, and free everything."""
        with self.library.keeping_interrupts(), self.gpu:
            if self._closed:
                return
            self._closed = True
            for index in range(len(self._streams)):
                self._streams[index].synchronize()
            while self.graphs:
                self.graphs.pop().destroy()
            while self._holders:
                vars(self._holders.pop()).clear()
            self._contexts.clear()
            self._engines.clear()
            self._runtime = None
            while self._memory:
                self._memory.pop().free()
            self._streams.clear()
