"""Choosing a runtime by name. Each is imported only when chosen."""

from __future__ import annotations

import importlib
import numbers
import warnings
from pathlib import Path
from typing import Any, NamedTuple

from edgepitch.backends.backend import Backend
from edgepitch.backends.cores import thread_count
from edgepitch.backends.native.library import is_built
from edgepitch.backends.native.runner import weights_for
from edgepitch.errors import EdgepitchError, EdgepitchWarning, unknown
from edgepitch.files import PathLike
from edgepitch.inference.profiles import DEFAULT_BATCH, MAX_BATCH
from edgepitch.model_files import names
from edgepitch.model_files.metadata import is_weights, read_description
from edgepitch.model_files.signatures import Plain

_ONNX, _CHECKPOINT = "ONNX files", "checkpoints"


class Runtime(NamedTuple):
    """``runner`` names a module of this package, and the subclass of ``Runner`` in it."""

    runner: str
    on_gpu: bool = False
    takes: str = _ONNX


RUNTIMES = {
    "native": Runtime("native.runner.KernelRunner", takes=names.WEIGHTS),
    "cpu": Runtime("ort.cpu.CpuRunner"),
    "pytorch": Runtime("pytorch.runner.TorchRunner", takes=_CHECKPOINT),
    "tensorrt": Runtime("tensorrt.runner.TensorRTRunner", on_gpu=True),
    "ort-cuda": Runtime("ort.gpu.CudaProviderRunner", on_gpu=True),
    "ort-tensorrt": Runtime("ort.gpu.TensorRTProviderRunner", on_gpu=True),
}
BACKENDS = ("auto", *RUNTIMES)
GPU_BACKENDS = tuple(name for name, runtime in RUNTIMES.items() if runtime.on_gpu)
# A stateful graph is many small layers, so the fixed cost of a call shows.
_STATEFUL_CPU_BATCH = 256


def open_backend(
    model: PathLike | None,
    backend: str = "auto",
    *,
    threads: int | None = None,
    batch: int | None = None,
    **options: Any,
) -> Backend:
    """Load a model on the back end named. One that cannot be had is an error. ``options`` go to its runner."""
    if backend not in BACKENDS:
        raise unknown("back end", backend, BACKENDS)
    if not (batch is None or (isinstance(batch, numbers.Integral) and 1 <= batch <= MAX_BATCH)):
        raise EdgepitchError(f"batch is {batch!r}. Give 1 to {MAX_BATCH} frames, such as {DEFAULT_BATCH}.")
    thread_count(threads)
    if backend != "auto":
        return _open(_file_for(model, backend), RUNTIMES[backend], threads, batch, **options)
    path = names.find_model(model)
    *faster, last = _candidates(path)
    for name in faster:
        try:
            return _open(path, RUNTIMES[name], threads, batch)
        except EdgepitchError as error:
            message = f"Using the CPU more slowly, since the {name} back end cannot be had: {error}"
            warnings.warn(message, EdgepitchWarning, stacklevel=3)
    return _open(path, RUNTIMES[last], threads, batch)


def _candidates(path: Path) -> list[str]:
    """What ``auto`` tries, in turn."""
    if names.needs_pytorch(path):
        return ["pytorch"]
    if is_weights(path):
        return ["native"]
    # The bundled network is far faster than real time on any CPU, and an engine's first build is slow.
    if read_description(path).network != names.BUNDLED and _on_a_jetson():
        return ["tensorrt", "cpu"]
    return ["native", "cpu"] if is_built() and weights_for(path) else ["cpu"]


def _on_a_jetson() -> bool:
    from edgepitch import jetson

    return jetson.identify() is not None


def _file_for(model: PathLike | None, backend: str) -> Path:
    takes = RUNTIMES[backend].takes
    if takes == _CHECKPOINT:
        path = names.find_checkpoint(model)
        if not names.needs_pytorch(path) and path.is_file():
            raise EdgepitchError(f"The {backend} back end runs {takes}, and {path} is an export. Choose auto.")
        return path
    path = names.find_model(model, names.WEIGHTS if takes == names.WEIGHTS else "fp32")
    if names.needs_pytorch(path):
        raise EdgepitchError(
            f"The {backend} back end runs exported files, and {path} is not one. "
            f"Run `edgepitch export {path}` first, or choose the pytorch back end."
        )
    if takes == _ONNX and is_weights(path):
        raise EdgepitchError(f"Only the native back end runs {path}. For {backend}, give an ONNX file of that export.")
    return path


def _open(path: Path, runtime: Runtime, threads: int | None, batch: int | None, **options: Any) -> Backend:
    module, _, name = runtime.runner.rpartition(".")
    kind = getattr(importlib.import_module(f"{__package__}.{module}"), name)
    runners = [kind(kind.file_for(path), threads, **options)]
    description = runners[0].signature.description
    is_plain_onnx = runtime.takes == _ONNX and isinstance(runners[0].signature, Plain)
    if is_plain_onnx and (standalone := names.sibling(path, names.STANDALONE[description.precision])):
        runners.append(kind(standalone, threads, **options))
    if batch is None:
        batch = _STATEFUL_CPU_BATCH if description.state and not runtime.on_gpu else DEFAULT_BATCH
    return Backend(path, runners, int(batch), on_gpu=runtime.on_gpu)
