"""TensorRT's runtime, over the engines of ``builder``."""

import json
import re
import weakref

import numpy as np
import onnxruntime

from tests.simulated_gpu.device import current
from tests.simulated_gpu.tensorrt_api import DataType, fail, start, work

_InferenceSession = onnxruntime.InferenceSession  # the real one, even while its GPU providers are simulated


def header_of(engine):
    """How an engine was built."""
    return json.loads(bytes(engine).partition(b"\n")[0])


class _Owned:
    """An object that must live and die with the context current, and outlive what it made."""

    def __init__(self, logger, maker=None):
        self.gpu, self.logger = current(), logger
        self.gpu.born(type(self).__name__)
        self.made, self._siblings = [], [] if maker is None else maker.made
        self._siblings.append(None)

    def __del__(self):
        if hasattr(self, "made"):
            self.gpu.died(type(self).__name__)
            self._siblings.pop()
            if self.made:
                self.gpu.note_misuse(f"a {type(self).__name__} was destroyed before what it had made")


class Runtime(_Owned):
    def __init__(self, logger):
        start(logger)
        super().__init__(logger)

    def deserialize_cuda_engine(self, serialized_engine):
        self.gpu.need_context("deserialize_cuda_engine")
        work(self.logger, "load")
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = 1, 4
        options.enable_mem_reuse = False  # ONNX Runtime 1.18 reuses buffers wrongly in FP16 graphs of fixed sizes
        try:
            header = header_of(serialized_engine)
            graph = _InferenceSession(serialized_engine.partition(b"\n")[2], options)
        except Exception:
            self.gpu.misuse("a damaged engine was loaded")
        if header["tensorrt"] != self.gpu.settings.version:
            return fail(self.logger, "Serialization assertion failed. Version tag does not match")
        return ICudaEngine(self, header, graph)


class ICudaEngine(_Owned):
    def __init__(self, runtime, header, graph):
        super().__init__(runtime.logger, runtime)
        self.header, self.graph = header, graph
        self.tensors = {tensor.name: tensor for tensor in (*graph.get_inputs(), *graph.get_outputs())}
        self.num_io_tensors = len(self.tensors)

    def get_tensor_name(self, index):
        return sorted(self.tensors)[index]  # no order is promised

    def get_tensor_dtype(self, name):
        return {"tensor(float)": DataType.FLOAT, "tensor(float16)": DataType.HALF}[self.tensors[name].type]

    def create_execution_context(self):
        return IExecutionContext(self)

    def create_engine_inspector(self):
        return EngineInspector(self.header["layers"])


class EngineInspector:
    execution_context = None

    def __init__(self, layers):
        self._report = json.dumps({"Layers": layers})

    def get_engine_information(self, format):
        if self.execution_context and -1 not in self.execution_context.get_tensor_shape("scores"):
            return self._report
        return re.sub(r'(?<=Datatype": ")[^"]*', "N/A due to dynamic shapes", self._report)


class IExecutionContext(_Owned):
    def __init__(self, engine):
        super().__init__(engine.logger, engine)
        self._profiles, self._graph, self._tensors = engine.header["profiles"], engine.graph, engine.tensors
        self._stream = self._shapes_run = None
        self._addresses = {}
        inputs = self._graph.get_inputs()
        self._shapes = {it.name: tuple(size if isinstance(size, int) else -1 for size in it.shape) for it in inputs}
        self._is_static = not any(-1 in shape for shape in self._shapes.values())

    def set_input_shape(self, name, shape):
        shortest, longest = self._profiles[0][name]
        if len(shape) != len(longest) or not all(a <= b <= c for a, b, c in zip(shortest, shape, longest)):
            return fail(self.logger, f"Shape {shape} is outside the profile", False)
        self._shapes[name] = tuple(shape)
        return True

    def get_tensor_shape(self, name):
        if name in self._shapes:
            return self._shapes[name]
        if "audio" in self._shapes:
            streams, samples = self._shapes["audio"]
            free = (streams, samples // int(self._graph.get_modelmeta().custom_metadata_map["hop"]), None)
        else:
            free = (self._shapes["features"][0],) * len(self._tensors[name].shape)
        return tuple(size if isinstance(size, int) else given for size, given in zip(self._tensors[name].shape, free))

    def set_tensor_address(self, name, memory):
        if type(memory) is not int:
            raise TypeError("set_tensor_address(): incompatible function arguments")
        if name not in self._tensors or memory % 256:
            return fail(self.logger, f"Cannot bind {name} to {memory:#x}", False)
        self._addresses[name] = memory
        return True

    def execute_async_v3(self, stream_handle):
        self.gpu.need_context("execute_async_v3")
        work(self.logger, "run")
        if any(-1 in shape for shape in self._shapes.values()) or self._addresses.keys() != self._tensors.keys():
            return fail(self.logger, "A shape or an address is not set", False)
        if len(set(self._addresses.values())) < len(self._addresses):
            self.gpu.misuse("two tensors share their memory")
        if self._stream not in (None, stream_handle):
            self.gpu.misuse("one execution context may be running on two streams")
        self._stream = stream_handle
        if self.gpu.is_capturing(stream_handle) and not self._is_captured(stream_handle):
            return fail(self.logger, "Cuda Runtime (operation not permitted when stream is capturing)", False)
        self._shapes_run = dict(self._shapes)
        graph, arrays = self._graph, {name: self._array(name) for name in self._tensors}

        def run():
            results = graph.run(None, {tensor.name: arrays[tensor.name] for tensor in graph.get_inputs()})
            for tensor, result in zip(graph.get_outputs(), results):
                arrays[tensor.name][...] = result

        self.gpu.trace.append(("run", stream_handle, 0))
        self.gpu.enqueue(stream_handle, run)
        return True

    def _is_captured(self, stream_handle):
        """The first run at any shapes waits for the GPU, and so may a loop over a free length."""
        if self._shapes_run != self._shapes or not self._is_static or self.gpu.settings.fault == "no-capture":
            self.gpu.spoil_capture(stream_handle)
            return False
        context, addresses = weakref.ref(self), dict(self._addresses)
        self.gpu.frozen(lambda: context() is not None and context()._addresses == addresses)
        return True

    def _array(self, name):
        shape = self.get_tensor_shape(name)
        return self.gpu.memory(self._addresses[name], 4 * int(np.prod(shape))).view(np.float32).reshape(shape)
