"""Choosing a back end by name. Each is imported only when chosen."""

from __future__ import annotations

import numbers
import warnings
from pathlib import Path

from edgepitch.errors import EdgepitchError, EdgepitchWarning, require, unknown
from edgepitch.files import PathLike
from edgepitch.runtime.backend import DEFAULT_BATCH, MAX_BATCH, Backend, StandaloneBackend
from edgepitch.runtime.cores import thread_count
from edgepitch.runtime.model_file import (
    BUNDLED_NETWORK,
    find_model,
    is_weights,
    needs_pytorch,
    read_description,
    weights_of,
)
from edgepitch.runtime.native.library import is_built, library
from edgepitch.runtime.standalone import is_standalone

BACKENDS = ("auto", "native", "cpu", "pytorch", "tensorrt", "ort-cuda", "ort-tensorrt")
# A stateful graph is many small layers, so the fixed cost of a call shows.
_STATEFUL_CPU_BATCH = 256


def open_backend(
    model_path: PathLike | None, backend: str = "auto", *, threads: int | None = None, batch: int | None = None
) -> Backend:
    """Load a model on the back end named. One that cannot be had is an error."""
    if backend not in BACKENDS:
        raise unknown("back end", backend, BACKENDS)
    asked, batch = batch, DEFAULT_BATCH if batch is None else batch
    if not (isinstance(batch, numbers.Integral) and 1 <= batch <= MAX_BATCH):
        raise EdgepitchError(f"batch is {batch!r}. Give 1 to {MAX_BATCH} frames, such as {DEFAULT_BATCH}.")
    thread_count(threads)
    path = find_model(model_path)
    if needs_pytorch(path):
        if backend not in ("auto", "pytorch"):
            raise EdgepitchError(
                f"The {backend} back end runs ONNX files, and {path} is not one. "
                f"Run `edgepitch export {path}` first, or choose the pytorch back end."
            )
        return _pytorch(path, threads, batch)
    description = read_description(path)
    cpu_batch = _STATEFUL_CPU_BATCH if asked is None and description.state else batch
    if backend == "native" or (backend == "auto" and is_weights(path)):
        return _native(path, threads, cpu_batch)
    if is_weights(path):
        raise EdgepitchError(f"Only the native back end runs {path}. For {backend}, give an ONNX file of that export.")
    if backend == "pytorch":
        raise EdgepitchError(f"The pytorch back end runs checkpoints, and {path} is an ONNX file. Choose cpu or auto.")
    if backend == "tensorrt":
        return _tensorrt(path, batch)
    if backend.startswith("ort-"):
        from edgepitch.backends.onnx_gpu import OnnxGpuBackend

        return OnnxGpuBackend(path, backend[len("ort-") :], batch=batch)
    # The bundled network is far faster than real time on any CPU, and an engine's first build is slow.
    if backend == "auto" and description.network != BUNDLED_NETWORK and _on_a_jetson():
        try:
            return _tensorrt(path, batch)
        except EdgepitchError as error:
            warnings.warn(f"Using the CPU, since TensorRT cannot be had: {error}", EdgepitchWarning, stacklevel=2)
    if backend == "auto" and is_built():
        try:
            if weights_of(path):
                return _native(path, threads, cpu_batch)
        except EdgepitchError as error:
            warnings.warn(f"Using ONNX Runtime, which is slower. {error}", EdgepitchWarning, stacklevel=2)
    return _cpu(path, threads, cpu_batch)


def _native(path: Path, threads: int | None, batch: int) -> Backend:
    from edgepitch.runtime.native.kernel import Kernel

    library()
    if not (weights := weights_of(path)):
        raise EdgepitchError(
            f"The native back end runs the .weights file that `edgepitch export` writes beside a combnet's FP32 file, "
            f"and {path} has none. Export it again, or choose auto."
        )
    kernel = Kernel(weights, batch, thread_count(threads))
    return StandaloneBackend(kernel, "native", f"cpu ({kernel.isa})")


def _cpu(path: Path, threads: int | None, batch: int) -> Backend:
    from edgepitch.runtime.cpu.onnx_runtime import OnnxRuntimeBackend
    from edgepitch.runtime.cpu.standalone import OnnxStandalone

    if not is_standalone(path):
        return OnnxRuntimeBackend(path, threads=threads, batch=batch)
    # A causal network's layers are too small to share among threads.
    standalone = OnnxStandalone(path, batch, 1 if read_description(path).state else thread_count(threads))
    return StandaloneBackend(standalone, OnnxRuntimeBackend.name, OnnxRuntimeBackend.hardware)


def _on_a_jetson() -> bool:
    from edgepitch import jetson

    return jetson.identify() is not None


def _tensorrt(path: Path, batch: int) -> Backend:
    from edgepitch.backends.tensorrt import TensorRTBackend

    return TensorRTBackend(path, batch=batch)


def _pytorch(path: Path, threads: int | None, batch: int) -> Backend:
    torch = require("torch", "export")
    from edgepitch.checkpoints import load_checkpoint
    from edgepitch.runtime.cpu.pytorch import TorchBackend

    if threads is not None:
        torch.set_num_threads(threads)  # PyTorch has one setting for the whole process
    return TorchBackend(load_checkpoint(path), batch)
