"""Opening an ONNX graph on the CPU, and binding buffers to it."""

from __future__ import annotations

from pathlib import Path
from typing import Any, Collection, Mapping

import numpy as np

from edgepitch.errors import EdgepitchError
from edgepitch.runtime.offline_cores import require_safe_onnxruntime
from edgepitch.runtime.onnx_library import onnxruntime

_ERRORS_ONLY = 3


def load_graph(
    model: str | bytes,
    path: Path,
    inputs: Collection[str] | None = None,
    threads: int = 1,
    *,
    plan_memory: bool = True,
    sizes: Mapping[str, int] | None = None,
) -> onnxruntime.InferenceSession:
    """Open a model that came from ``path`` and should have these ``inputs``. ``sizes`` fixes free sizes by name."""
    require_safe_onnxruntime()  # the power mode may have changed since the import
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    options.inter_op_num_threads = 1
    options.enable_mem_pattern = plan_memory
    # With fixed sizes, ONNX Runtime 1.18 reuses buffers wrongly in FP16 graphs, which corrupts a group's results.
    options.enable_mem_reuse = not sizes
    options.log_severity_level = _ERRORS_ONLY
    # Workers would otherwise spin between calls, on cores that the front end or other programs need.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    # Without VNNI, x86's fastest INT8 kernels saturate. This has no effect elsewhere.
    options.add_session_config_entry("session.x64quantprecision", "1")
    for name, size in (sizes or {}).items():
        options.add_free_dimension_override_by_name(name, size)
    try:
        graph = onnxruntime.InferenceSession(model, options, ["CPUExecutionProvider"])
    except Exception as error:  # ONNX Runtime's errors share no narrower base
        raise EdgepitchError(
            f"ONNX Runtime cannot load {path} ({error}). Export the model again, or upgrade onnxruntime."
        ) from error
    if inputs is not None and {node.name for node in graph.get_inputs()} != set(inputs):
        raise EdgepitchError(f"The graph in {path} does not match its description. Export the model again.")
    return graph


def bound(graph: Any, inputs: Mapping[str, np.ndarray], outputs: Mapping[str, np.ndarray]) -> Any:
    """A binding to float32 buffers, which the caller must keep alive."""
    binding = graph.io_binding()
    for bind, buffers in ((binding.bind_input, inputs), (binding.bind_output, outputs)):
        for name, buffer in buffers.items():
            bind(name, "cpu", 0, np.float32, buffer.shape, buffer.ctypes.data)
    return binding
