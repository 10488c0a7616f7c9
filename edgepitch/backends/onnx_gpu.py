"""ONNX Runtime's CUDA and TensorRT providers, from the package onnxruntime-gpu.

Left to itself it moves to the CPU when a provider fails to load or to run. Here that is an error.
"""

from __future__ import annotations

import contextlib
import re
import shutil
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from edgepitch import jetson
from edgepitch.description import FEATURES, SCORES
from edgepitch.engines.cache import holding, sha256
from edgepitch.engines.constants import with_casts_folded
from edgepitch.engines.plans import plan_for
from edgepitch.engines.verification import verify
from edgepitch.errors import EdgepitchError, EdgepitchWarning, unknown
from edgepitch.files import PathLike, cache_folder
from edgepitch.runtime.backend import DEFAULT_BATCH, Backend, Session
from edgepitch.runtime.gpu.profiles import profiles_for
from edgepitch.runtime.model_file import read_description
from edgepitch.runtime.offline_cores import require_safe_onnxruntime
from edgepitch.runtime.onnx_library import onnxruntime
from edgepitch.stored import read_stored, write_stored

PROVIDERS = {"cuda": "CUDAExecutionProvider", "tensorrt": "TensorrtExecutionProvider"}
_RECORD, _RECORD_VERSION = "verified.json", 1


class OnnxGpuBackend(Backend):
    """An exported file on the provider ``cuda`` or ``tensorrt``."""

    def __init__(self, onnx_path: PathLike, provider: str, *, batch: int = DEFAULT_BATCH) -> None:
        if provider not in PROVIDERS:
            raise unknown("provider", provider, PROVIDERS)
        super().__init__(read_description(onnx_path), batch)
        require_safe_onnxruntime()  # the power mode may have changed since the import
        self.name, self.hardware = f"ort-{provider}", _gpu_name()
        self._model, self._provider = Path(onnx_path), PROVIDERS[provider]
        self._graph: Any = None
        if self._provider not in onnxruntime.get_available_providers():
            raise EdgepitchError(
                f"This onnxruntime has no {self._provider}. Run: {jetson.onnxruntime_gpu_command(jetson.identify())}"
            )
        if provider == "tensorrt":
            self._open_tensorrt()
        elif self.description.precision == "int8":
            raise EdgepitchError(
                "ort-cuda would run an INT8 file in FP32. Use the FP16 file, or the tensorrt back end."
            )
        else:
            self._open([_cuda_provider()])

    def session(self) -> Session:
        return _GpuSession(self)

    def close(self) -> None:
        self._graph = None

    @property
    def graph(self) -> Any:
        if self._graph is None:
            raise EdgepitchError("This back end has been closed. Create a new tracker.")
        return self._graph

    def _open_tensorrt(self) -> None:
        """The provider trusts any engine in its cache folder, so only verified and unchanged files may stay there."""
        board = jetson.identify()
        key = (sha256(self._model.read_bytes()), onnxruntime.__version__, self.hardware, board, self.batch)
        folder = cache_folder("engines") / f"ort-{sha256(repr(key).encode())[:16]}"
        record = folder / _RECORD
        with holding(folder.with_suffix(".lock")):
            with contextlib.suppress(EdgepitchError):  # as after an upgrade of TensorRT; building again mends it
                if read_stored(record, "engine record", _RECORD_VERSION, lambda it: it["files"]) == _checksums(folder):
                    return self._open([self._tensorrt_provider(folder), _cuda_provider()])
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir(exist_ok=True)
            self._open([self._tensorrt_provider(folder), _cuda_provider()])
            verify(self, self._model)
            write_stored(record, _RECORD_VERSION, {"files": _checksums(folder)})

    def _tensorrt_provider(self, folder: Path) -> tuple[str, dict[str, Any]]:
        description = self.description
        shortest, longest = (
            f"{FEATURES}:{'x'.join(map(str, (frames, *description.front_end.shape)))}"
            for frames in profiles_for(description.context, self.batch)[-1]
        )
        return self._provider, {
            "trt_fp16_enable": description.precision == "fp16",
            "trt_int8_enable": description.precision == "int8",
            "trt_layer_norm_fp32_fallback": True,
            "trt_max_workspace_size": plan_for("auto").workspace_mib << 20,
            "trt_profile_min_shapes": shortest,
            "trt_profile_opt_shapes": longest,
            "trt_profile_max_shapes": longest,
            "trt_engine_cache_enable": True,
            "trt_engine_cache_path": str(folder),
        }

    def _open(self, providers: list[tuple[str, dict[str, Any]]]) -> None:
        try:
            graph, wholly_on_gpu = self._load(providers, allow_cpu=False), True
        except EdgepitchError:
            graph, wholly_on_gpu = self._load(providers, allow_cpu=True), False
        if graph.get_providers()[0] != self._provider:
            raise self._unusable("its libraries did not load")
        graph.disable_fallback()
        if not wholly_on_gpu:
            warnings.warn(
                f"{self.name} leaves some nodes of {self._model.name} to the CPU, as it does with shape arithmetic.",
                EdgepitchWarning,
                stacklevel=4,
            )
            self.name += " (some nodes on the CPU)"
        self._graph = graph

    def _load(self, providers: list[tuple[str, dict[str, Any]]], *, allow_cpu: bool) -> Any:
        options = onnxruntime.SessionOptions()
        options.add_session_config_entry("session.disable_cpu_ep_fallback", "0" if allow_cpu else "1")
        if len(providers) > 1:  # TensorRT needs the Q/DQ nodes as they were written
            options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
        model = with_casts_folded(self._model.read_bytes())
        try:
            return onnxruntime.InferenceSession(model, options, providers=providers, enable_fallback=0)
        except Exception as error:  # its exceptions share no narrower base
            raise self._unusable(str(error)) from error

    def _unusable(self, reason: str) -> EdgepitchError:
        return EdgepitchError(
            f"{self._provider} cannot run {self._model.name}: {reason}. onnxruntime-gpu must match this machine's "
            "CUDA, cuDNN and TensorRT. Run: edgepitch doctor"
        )


class _GpuSession(Session):
    def __init__(self, backend: OnnxGpuBackend) -> None:
        self._backend = backend
        self._state = [
            onnxruntime.OrtValue.ortvalue_from_numpy(np.zeros(shape, np.float32)) for shape in backend.description.state
        ]

    def run(self, features: np.ndarray) -> np.ndarray:
        graph, description = self._backend.graph, self._backend.description
        features = np.ascontiguousarray(features)
        binding = graph.io_binding()
        binding.bind_cpu_input(FEATURES, features)
        binding.bind_output(SCORES)
        for name, next_name, value in zip(description.input_names[1:], description.output_names[1:], self._state):
            binding.bind_ortvalue_input(name, value)
            binding.bind_output(next_name, "cuda")
        try:
            graph.run_with_iobinding(binding)
        except RuntimeError as error:
            raise EdgepitchError(f"{self._backend.name} failed: {error}. Run: edgepitch doctor") from error
        scores, *self._state = binding.get_outputs()
        return scores.numpy().copy()


def _cuda_provider() -> tuple[str, dict[str, Any]]:
    options: dict[str, Any] = {"cudnn_conv_algo_search": "HEURISTIC"}  # the default tries every kernel for each length
    if tuple(map(int, onnxruntime.__version__.split(".")[:2])) >= (1, 18):
        options["use_tf32"] = 0
    return PROVIDERS["cuda"], options


def _checksums(folder: Path) -> dict[str, str]:
    return {path.name: sha256(path.read_bytes()) for path in folder.glob("*") if path.name != _RECORD}


def _gpu_name() -> str:
    if board := jetson.identify():
        return f"Jetson {board.module} GPU"
    for information in sorted(Path("/proc/driver/nvidia/gpus").glob("*/information")):
        if model := re.search(r"Model:\s*(.+)", information.read_text()):
            return model.group(1)
    return "CUDA device 0"
