"""Opening a graph on ONNX Runtime's CUDA and TensorRT providers, from the package onnxruntime-gpu.

Left to itself it moves to the CPU when a provider fails to load or to run. Here that is an error.
"""

from __future__ import annotations

import contextlib
import os
import re
import shutil
from pathlib import Path
from typing import Any, Callable, NamedTuple

from edgepitch import jetson
from edgepitch.backends.ort.library import onnxruntime
from edgepitch.backends.ort.offline_cores import require_safe_onnxruntime
from edgepitch.backends.plans import plan_for
from edgepitch.errors import EdgepitchError
from edgepitch.files import cache_folder, holding, sha256
from edgepitch.inference.profiles import Profile
from edgepitch.model_files.rewriting import with_casts_folded
from edgepitch.model_files.signatures import Signature
from edgepitch.stored import read_stored, write_stored

CUDA, TENSORRT = "CUDAExecutionProvider", "TensorrtExecutionProvider"
_RECORD, _RECORD_VERSION = "verified.json", 1
_TF32_VARIABLE = "NVIDIA_TF32_OVERRIDE"


class Opened(NamedTuple):
    graph: Any
    wholly_on_gpu: bool


def require_provider(provider: str) -> str:
    """The GPU's name, or the remedy if this ONNX Runtime lacks the provider."""
    require_safe_onnxruntime()  # the power mode may have changed since the import
    offered, board = onnxruntime.get_available_providers(), jetson.identify()
    if provider in offered:
        return _gpu_name()
    if provider == TENSORRT and (CUDA in offered or (board and board.release and board.release.major >= 38)):
        raise EdgepitchError(
            f"This onnxruntime has no {provider}, and nor has the onnxruntime-gpu for JetPack 7. "
            "Choose the tensorrt back end, or ort-cuda."
        )
    raise EdgepitchError(f"This onnxruntime has no {provider}. Run: {jetson.onnxruntime_gpu_command(board)}")


def open_on_cuda(model: bytes, name: str) -> Opened:
    """Load the content of the file ``name``."""
    return _open(model, name, [_cuda_provider()])


def open_on_tensorrt(
    model: bytes, name: str, signature: Signature, profile: Profile, verify: Callable[[Any], object]
) -> Opened:
    """The same, for calls of one profile. ``verify`` raises for a new engine that is wrong.

    The provider trusts any engine in its cache folder, so only verified and unchanged files may stay there.
    """
    # The provider has no option for TF32, which rounds FP32 products to 10 bits. A run must agree with the build.
    tf32 = os.environ.setdefault(_TF32_VARIABLE, "0")
    key = (sha256(model), onnxruntime.__version__, _gpu_name(), jetson.identify(), profile, tf32)
    folder = cache_folder("engines") / f"ort-{sha256(repr(key).encode())[:16]}"
    record, providers = folder / _RECORD, [(TENSORRT, _tensorrt_options(signature, profile, folder)), _cuda_provider()]
    with holding(folder.with_suffix(".lock")):
        with contextlib.suppress(EdgepitchError):  # as after an upgrade of TensorRT; building again mends it
            if read_stored(record, "engine record", _RECORD_VERSION, lambda it: it["files"]) == _checksums(folder):
                return _open(model, name, providers)
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(exist_ok=True)
        opened = _open(model, name, providers)
        verify(opened.graph)
        write_stored(record, _RECORD_VERSION, {"files": _checksums(folder)})
    return opened


def _open(model: bytes, name: str, providers: list[tuple[str, dict[str, Any]]]) -> Opened:
    first, folded, reason = providers[0][0], with_casts_folded(model), "its libraries did not load"
    for wholly_on_gpu in (True, False):
        options = onnxruntime.SessionOptions()
        options.add_session_config_entry("session.disable_cpu_ep_fallback", str(int(wholly_on_gpu)))
        if first == TENSORRT:  # it needs the Q/DQ nodes as they were written
            options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
        try:
            graph = onnxruntime.InferenceSession(folded, options, providers=providers, enable_fallback=0)
        except Exception as error:  # its exceptions share no narrower base
            reason = reason if wholly_on_gpu else str(error)
            continue
        if graph.get_providers()[0] == first:
            graph.disable_fallback()
            return Opened(graph, wholly_on_gpu)
    raise EdgepitchError(
        f"{first} cannot run {name}: {reason}. onnxruntime-gpu must match this machine's CUDA, cuDNN and TensorRT. "
        "Run: edgepitch doctor"
    )


def _tensorrt_options(signature: Signature, profile: Profile, folder: Path) -> dict[str, Any]:
    precision, ranges = signature.description.precision, profile.input_ranges(signature)
    # A plain graph's states have fixed shapes, and no place in a profile.
    free = ranges if len(signature.free_sizes) > 1 else {signature.input: ranges[signature.input]}
    least, greatest = (
        ",".join(f"{name}:{'x'.join(map(str, ends[end]))}" for name, ends in free.items()) for end in (0, 1)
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
    return CUDA, options


def _checksums(folder: Path) -> dict[str, str]:
    return {path.name: sha256(path.read_bytes()) for path in folder.glob("*") if path.name != _RECORD}


def _gpu_name() -> str:
    if board := jetson.identify():
        return f"Jetson {board.module} GPU"
    for information in sorted(Path("/proc/driver/nvidia/gpus").glob("*/information")):
        if model := re.search(r"Model:\s*(.+)", information.read_text()):
            return model.group(1)
    return "CUDA device 0"
