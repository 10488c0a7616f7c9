"""Why a GPU package does not import here, and the command that mends it on this JetPack."""

from __future__ import annotations

import os
import re
import sys

from edgepitch.jetson import power_modes
from edgepitch.jetson.identity import Board, identify
from edgepitch.jetson.releases import parse_release
from edgepitch.jetson.system import system_path

#: Every use of a Jetson's GPU opens this. A container has it only under the NVIDIA runtime.
GPU_NODE = "/dev/nvmap"
MISSING_RUNTIME = (
    "The container has none of the host's drivers. Start it with --runtime nvidia, as docker/launch.py does."
)
# Libraries that only the host has; the NVIDIA runtime mounts them into a container.
_DRIVER_LIBRARY = r"libcuda\.so|libnvdla_\w+\.so|libnvrm_\w+\.so|libnvos\.so|libnvmedia\w*\.so"
_NUMPY_ABI = r"NumPy 1\.x|_ARRAY_API|numpy\.core\.multiarray|numpy\.dtype size changed"
_JETPACK6_INDEX = "https://pypi.jetson-ai-lab.io/jp6/cu126"
# By L4T release: a pycuda that is all valid on Python 3.8, and the first for CUDA 13.
_PYCUDA = {35: "pycuda==2024.1", 38: '"pycuda>=2025.1.2"', 39: '"pycuda>=2025.1.2"'}
_USE_THE_CPU = "choose the cpu back end (--backend cpu, or --device cpu for bench)"
_REMOVE_ONNXRUNTIME = "pip uninstall -y onnxruntime onnxruntime-gpu"
_CUDA_ENVIRONMENT = "PATH=/usr/local/cuda/bin:$PATH CUDA_INC_DIR=/usr/local/cuda/include"


def explain_import_failure(module: str, error: BaseException) -> str:
    """The real error of importing ``tensorrt``, ``pycuda.driver`` or ``onnxruntime``, followed by its remedy."""
    return f"{module} cannot be imported ({describe(error)}). {import_remedy(module, error, identify())}"


def describe(error: BaseException) -> str:
    """An exception's message on one line, or its type if it has none."""
    return " ".join(str(error).split()) or type(error).__name__


def import_remedy(module: str, error: BaseException, board: Board | None) -> str:
    """What to do about a package's failure to import, on this board or off one."""
    package, message = module.partition(".")[0], describe(error)
    # onnxruntime prints numpy's complaint itself, and raises an ImportError without a message.
    if re.search(_NUMPY_ABI, message) or (package == "onnxruntime" and not str(error)):
        return f'This {package} was built against numpy 1. Run: pip install "numpy<2"'
    if board and (mismatch := image_mismatch(board)):
        return mismatch
    if library := re.search(_DRIVER_LIBRARY, message):
        return _driver_remedy(library.group(), board)
    if package == "tensorrt":
        return _tensorrt_remedy(board, absent=isinstance(error, ModuleNotFoundError))
    if package == "pycuda":
        return _pycuda_remedy(board)
    return f"Run: {_REMOVE_ONNXRUNTIME} && pip install {onnxruntime_requirement(board)}"


def onnxruntime_requirement(board: Board | None) -> str:
    """What to give pip for the CPU's ONNX Runtime. On JetPack 5 and 6, pip's own choice crashes with cores offline."""
    return _safe_onnxruntime() if board else "onnxruntime"


def offline_cores_remedy() -> str:
    """The two ways past an ONNX Runtime that crashes with cores offline."""
    mode = power_modes.fastest(power_modes.offered_modes())
    switch = f"sudo nvpmodel -m {mode.id}" if mode else "on a Jetson, sudo nvpmodel -m with its fastest mode's number"
    return (
        f"Either install one that works: {_REMOVE_ONNXRUNTIME} && pip install {_safe_onnxruntime()}. "
        f"Or switch every core on, which may ask to reboot: {switch}"
    )


def _safe_onnxruntime() -> str:
    # The mended releases need Python 3.11.
    return "onnxruntime==1.18.1" if sys.version_info < (3, 11) else '"onnxruntime>=1.32"'


def image_mismatch(board: Board) -> str | None:
    """What to do, if this is one of our images and it was built for another JetPack than the host's."""
    built_for = parse_release(os.environ.get("EDGEPITCH_IMAGE_L4T", ""))
    if not (built_for and board.release) or built_for.image == board.release.image:
        return None
    return (
        f"This image is for JetPack {built_for.jetpack}, and the host has JetPack {board.release.jetpack}. "
        "On the host, run: docker/launch.py --build"
    )


def onnxruntime_gpu_command(board: Board | None) -> str:
    """The two packages share their files, so both must go before either is installed."""
    image = board.release.image if board and board.release else None
    if image == "jetpack6":
        install = f'pip install "numpy<2" && pip install --no-deps --index-url {_JETPACK6_INDEX} onnxruntime-gpu'
    elif image in ("jetpack5", "jetpack6.0"):
        install = 'pip install "numpy<2" WHEEL, with the wheel for this JetPack from https://elinux.org/Jetson_Zoo'
    else:
        install = "pip install onnxruntime-gpu"
    return f"{_REMOVE_ONNXRUNTIME} && {install}"


def _driver_remedy(library: str, board: Board | None) -> str:
    if board is None:
        return f"That library comes with NVIDIA's driver. Install the driver, or {_USE_THE_CPU}."
    if board.in_container and not system_path(GPU_NODE).exists():
        return MISSING_RUNTIME
    where = "On the host, run" if board.in_container else "Run"
    if not library.startswith("libnvdla_compiler"):
        return f"{where}: sudo apt install nvidia-jetpack"
    if board.release and board.release.major >= 38:
        return (
            f"JetPack {board.release.jetpack} has no DLA compiler, so this TensorRT was made for another JetPack. "
            f"{where}: " + ("docker/launch.py --build" if board.in_container else "sudo apt install python3-libnvinfer")
        )
    return f"TensorRT needs that library even when the DLA is unused. {where}: sudo apt install nvidia-l4t-dla-compiler"


def _tensorrt_remedy(board: Board | None, *, absent: bool) -> str:
    if board is None:
        return f"With an NVIDIA GPU, run: pip install tensorrt. Without one, {_USE_THE_CPU}."
    bindings = sorted(system_path("/usr/lib").glob("python3.*/dist-packages/tensorrt"))
    if not bindings and board.in_container:
        return "This image has no TensorRT. On the host, run: docker/launch.py --build"
    if not bindings:
        return "It comes from JetPack, not from PyPI. Run: sudo apt install python3-libnvinfer"
    if not absent:
        return (
            "A copy from PyPI cannot work on a Jetson, and JetPack's may be damaged. "
            "Run: pip uninstall -y tensorrt; sudo apt install --reinstall python3-libnvinfer"
        )
    python, running = bindings[-1].parts[-3], "python{}.{}".format(*sys.version_info)
    obstacle = "this environment hides the system's packages" if python == running else f"this is {running}"
    return (
        f"JetPack has installed it for {python}, but {obstacle}, and PyPI has no build for a Jetson. "
        f"Install edgepitch in an environment made by: /usr/bin/{python} -m venv --system-site-packages .venv"
    )


def _pycuda_remedy(board: Board | None) -> str:
    if board is None:
        return f"With an NVIDIA GPU and the CUDA toolkit, run: {_CUDA_ENVIRONMENT} pip install pycuda"
    requirement = _PYCUDA.get(board.release.major if board.release else 0, "pycuda")
    toolkit = "" if system_path("/usr/local/cuda/bin/nvcc").exists() else " nvidia-jetpack"
    return (
        "It is compiled on the board, and must find nvcc. "
        f"Run: sudo apt install g++ python3-dev{toolkit} && {_CUDA_ENVIRONMENT} pip install {requirement}"
    )
