"""Opening a graph on ONNX Runtime's CUDA and TensorRT providers, from the package onnxruntime-gpu.

Left to itself it moves to the CPU when a provider fails to load or to run. Here that is an error.
"""

from __future__ import annotations

import contextlib
import re
import shutil
from pathlib import Path
from typing import Any, Callable, Mapping

from edgepitch import jetson
from edgepitch.engines.cache import holding, sha256
from edgepitch.engines.cast_folding import with_casts_folded
from edgepitch.engines.plans import plan_for
from edgepitch.errors import EdgepitchError, unknown
from edgepitch.files import cache_folder
from edgepitch.runtime.model_file import read_description
from edgepitch.runtime.offline_cores import require_safe_onnxruntime
from edgepitch.runtime.onnx_library import onnxruntime
from edgepitch.stored import read_stored, write_stored

PROVIDERS = {"cuda": "CUDAExecutionProvider", "tensorrt": "TensorrtExecutionProvider"}
_RECORD, _RECORD_VERSION = "verified.json", 1


class Provider:
    """The provider ``cuda`` or ``tensorrt``. Making one raises if this ONNX Runtime lacks it."""

    def __init__(self, provider: str) -> None:
        if provider not in PROVIDERS:
            raise unknown("provider", provider, PROVIDERS)
        require_safe_onnxruntime()  # the power mode may have changed since the import
        self._name, self.builds_engines, self.hardware = PROVIDERS[provider], provider == "tensorrt", _gpu_name()
        #: The files of which it leaves some nodes to the CPU.
        self.partly_on_cpu: list[Path] = []
        if self._name not in onnxruntime.get_available_providers():
            raise EdgepitchError(
                f"This onnxruntime has no {self._name}. Run: {jetson.onnxruntime_gpu_command(jetson.identify())}"
            )

    def open(
        self, model: Path, shapes: Mapping[str, tuple[tuple[int, ...], ...]], verify: Callable[[Any], object]
    ) -> Any:
        """Load a file, for these least and greatest shapes of its inputs. ``verify`` judges any new engine.

        The provider trusts any engine in its cache folder, so only verified and unchanged files may stay there.
        """
        if not self.builds_engines:
            if read_description(model).precision == "int8":
                raise EdgepitchError(
                    "ort-cuda would run an INT8 file in FP32. Use the FP16 file, or the tensorrt back end."
                )
            return self._open(model, [_cuda_provider()])
        key = (sha256(model.read_bytes()), onnxruntime.__version__, self.hardware, jetson.identify(), shapes)
        folder = cache_folder("engines") / f"ort-{sha256(repr(key).encode())[:16]}"
        record, providers = folder / _RECORD, [(self._name, _tensorrt_options(model, shapes, folder)), _cuda_provider()]
        with holding(folder.with_suffix(".lock")):
            with contextlib.suppress(EdgepitchError):  # as after an upgrade of TensorRT; building again mends it
                if read_stored(record, "engine record", _RECORD_VERSION, lambda it: it["files"]) == _checksums(folder):
                    return self._open(model, providers)
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir(exist_ok=True)
            graph = self._open(model, providers)
            verify(graph)
            write_stored(record, _RECORD_VERSION, {"files": _checksums(folder)})
        return graph

    def _open(self, model: Path, providers: list[tuple[str, dict[str, Any]]]) -> Any:
        try:
            graph, wholly_on_gpu = self._load(model, providers, allow_cpu=False), True
        except EdgepitchError:
            graph, wholly_on_gpu = self._load(model, providers, allow_cpu=True), False
        if graph.get_providers()[0] != self._name:
            raise self._unusable(model, "its libraries did not load")
        graph.disable_fallback()
        if not wholly_on_gpu:
            self.partly_on_cpu.append(model)
        return graph

    def _load(self, model: Path, providers: list[tuple[str, dict[str, Any]]], *, allow_cpu: bool) -> Any:
        options = onnxruntime.SessionOptions()
        options.add_session_config_entry("session.disable_cpu_ep_fallback", "0" if allow_cpu else "1")
        if self.builds_engines:  # TensorRT needs the Q/DQ nodes as they were written
            options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
        graph = with_casts_folded(model.read_bytes())
        try:
            return onnxruntime.InferenceSession(graph, options, providers=providers, enable_fallback=0)
        except Exception as error:  # its exceptions share no narrower base
            raise self._unusable(model, str(error)) from error

    def _unusable(self, model: Path, reason: str) -> EdgepitchError:
        return EdgepitchError(
            f"{self._name} cannot run {model.name}: {reason}. onnxruntime-gpu must match this machine's "
            "CUDA, cuDNN and TensorRT. Run: edgepitch doctor"
        )


def _tensorrt_options(model: Path, shapes: Mapping[str, tuple[tuple[int, ...], ...]], folder: Path) -> dict[str, Any]:
    precision = read_description(model).precision
    least, greatest = (
        ",".join(f"{name}:{'x'.join(map(str, ends[end]))}" for name, ends in shapes.items()) for end in (0, 1)
    )
    return {
        "trt_fp16_enable": precision == "fp16",
        "trt_int8_enable": precision == "int8",
        "trt_layer_norm_fp32_fallback": True,
        "trt_max_workspace_size": plan_for("auto").workspace_mib << 20,
        "trt_profile_min_shapes": least,
        "trt_profile_opt_shapes": greatest,
        "trt_profile_max_shapes": greatest,
        "trt_engine_cache_enable": True,
        "trt_engine_cache_path": str(folder),
    }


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
