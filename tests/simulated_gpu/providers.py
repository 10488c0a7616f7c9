"""onnxruntime-gpu's way of choosing providers, over the real CPU provider."""

import contextlib
import os
from pathlib import Path
from unittest import mock

import onnxruntime

CPU, CUDA, TENSORRT = "CPUExecutionProvider", "CUDAExecutionProvider", "TensorrtExecutionProvider"
_RealSession = onnxruntime.InferenceSession


@contextlib.contextmanager
def simulated_providers(*, broken=(), cpu_nodes=False):
    """Yield the list of GPU sessions that get opened. ``broken`` providers are offered, but fail to load."""
    opened = []

    def open_session(model, sess_options=None, providers=(CPU,), **keywords):
        if list(providers) == [CPU]:
            return _RealSession(model, sess_options, providers=providers, **keywords)
        working = {name: options for name, options in providers if name not in broken}
        if (cpu_nodes or not working) and sess_options.get_session_config_entry(
            "session.disable_cpu_ep_fallback"
        ) == "1":
            raise Exception("This session contains graph nodes that are assigned to the default CPU EP")
        opened.append(_GpuSession(model, working))
        return opened[-1]

    with mock.patch.multiple(
        onnxruntime, InferenceSession=open_session, get_available_providers=lambda: [TENSORRT, CUDA, CPU]
    ):
        yield opened


class _GpuSession(_RealSession):
    def __init__(self, model, options):
        single_thread = onnxruntime.SessionOptions()
        single_thread.intra_op_num_threads = 1
        super().__init__(model, single_thread, providers=[CPU])
        self.options, self.falls_back, self.built, self.output_devices = options, True, False, {}
        self.model, self.tf32 = model, os.environ.get("NVIDIA_TF32_OVERRIDE")
        if TENSORRT in options:
            engine = Path(options[TENSORRT]["trt_engine_cache_path"]) / "graph_sm87.engine"
            self.built = not engine.exists()
            if self.built:
                engine.write_text("whole")
            assert engine.read_text() == "whole", "a damaged engine was loaded"

    def get_providers(self):
        return [*self.options, CPU]

    def disable_fallback(self):
        self.falls_back = False

    def io_binding(self):
        return _Binding(self)


class _Binding(onnxruntime.IOBinding):
    def __init__(self, session):
        super().__init__(session)
        self._devices = session.output_devices

    def bind_output(self, name, device_type="cpu"):
        self._devices[name] = device_type
        super().bind_output(name)
