"""Enough of a CUDA toolkit to compile pycuda: NVIDIA's own headers, and a driver library to link against."""

import os
import re
import tempfile
import zipfile
from pathlib import Path

from tests.rehearsal.provisions import board_packages, cached, download, native_python, run

# The wheels of CUDA's runtime leave this header out.
PROFILER_HEADER = """\
#include <cuda.h>
#ifdef __cplusplus
extern "C" {
#endif
typedef enum { CU_OUT_KEY_VALUE_PAIR, CU_OUT_CSV } CUoutput_mode;
CUresult cuProfilerInitialize(const char *, const char *, CUoutput_mode);
CUresult cuProfilerStart(void);
CUresult cuProfilerStop(void);
#ifdef __cplusplus
}
#endif
"""
#: For pycuda's ``aksetup-defaults.py``. There is no cuRAND here, and optimising would take minutes.
BUILD_SETTINGS = 'CUDA_ENABLE_CURAND = False\nCXXFLAGS = ["-O0", "-g0", "-w"]\n'
_NOT_SUPPORTED = 801


def toolkit(jetpack):
    """A folder laid out like ``/usr/local/cuda``."""
    return cached(f"cuda-{jetpack.name}", lambda it: _make_toolkit(jetpack, it), jetpack.cuda_headers, PROFILER_HEADER)


def _make_toolkit(jetpack, folder):
    for name in ("bin", "include", "lib64/stubs"):
        (folder / name).mkdir(parents=True)
    with tempfile.TemporaryDirectory() as scratch, zipfile.ZipFile(
        download(jetpack.cuda_headers, Path(scratch))
    ) as wheel:
        for name in wheel.namelist():
            if re.search(r"/include/\w+\.h$", name):
                (folder / "include" / Path(name).name).write_bytes(wheel.read(name))
    (folder / "include" / "cudaProfiler.h").write_text(PROFILER_HEADER)
    (folder / "bin" / "nvcc").touch(0o755)  # pycuda finds the toolkit by it, and never runs it

    declarations = run("gcc", "-E", "-I", folder / "include", folder / "include" / "cudaProfiler.h")
    functions = sorted(set(re.findall(r"CUresult\s+(cu\w+)\s*\(", declarations)))
    stubs = folder / "lib64" / "stubs"
    (stubs / "refusals.c").write_text(
        "".join(f"__attribute__((weak)) int {name}(void) {{ return {_NOT_SUPPORTED}; }}\n" for name in functions)
    )
    run("gcc", "-c", "-fPIC", "refusals.c", cwd=stubs)
    run("gcc", "-shared", "-Wl,-soname,libcuda.so.1", "-o", "libcuda.so", "refusals.o", cwd=stubs)


def driver(jetpack):
    """A folder with the stand-in ``libcuda.so.1``. Any function that ``libcuda.cpp`` leaves out is refused."""
    cuda, source = toolkit(jetpack), Path(__file__).with_name("libcuda.cpp")

    def compile_it(folder):
        options = ["-std=c++17", "-shared", "-fPIC", "-Wall", "-Werror", "-isystem", cuda / "include"]
        run("g++", *options, source, cuda / "lib64" / "stubs" / "refusals.o", "-o", folder / "libcuda.so.1")

    return cached(f"driver-{jetpack.name}", compile_it, cuda, source.read_text())


def pycuda_environment(jetpack):
    """An x86-64 Python with this JetPack's pins, pycuda compiled from source, and onnx for the simulator."""
    cuda, python = toolkit(jetpack), native_python(jetpack.python)

    def compile_pycuda(folder):
        (folder / ".aksetup-defaults.py").write_text(BUILD_SETTINGS)
        # pycuda reads its settings from the home folder, and pip would otherwise look there for its own.
        settings = {
            "HOME": folder,
            "XDG_CONFIG_HOME": Path.home() / ".config",
            "PATH": f"{cuda}/bin:{os.environ['PATH']}",
        }
        command = [python, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", folder, jetpack.pinned("pycuda")]
        run(*command, env={**os.environ, **{name: str(value) for name, value in settings.items()}})

    wheels = cached(f"pycuda-{jetpack.name}", compile_pycuda, cuda, jetpack.pinned("pycuda"), BUILD_SETTINGS)
    return python, board_packages(jetpack, "x86_64", next(wheels.glob("*.whl")), "onnx")
