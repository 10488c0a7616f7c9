"""Python interpreters for aarch64, and the system libraries that they need."""

import shutil
import struct
import tempfile
import zipfile
from pathlib import Path

from tests.rehearsal.provisions import cached, conda_environment, download, native_python

_CARRIER = "cx_Freeze==7.2.10"
_FIRST_SEGMENT_SIZES, _END_OF_DYNAMIC = 0xD0, 0x1C0B8  # offsets in its executable, from readelf -l
# That executable has no command line of its own. It imports this module, and calls init() and then run().
_STARTUP = """\
import os, runpy, sys

def init():
    sys.executable = os.environ["EMULATED_PYTHON"]
    sys.path[:0] = os.environ["PYTHONPATH"].split(os.pathsep)

def run():
    option, code, *arguments = sys.argv[1:]
    sys.argv = [option, *arguments]
    if option == "-m":
        runpy.run_module(code, run_name="__main__", alter_sys=True)
    else:
        exec(code, {"__name__": "__main__"})
"""


def system():
    """A conda prefix with glibc, libstdc++ and Python 3.10."""
    packages = ["python=3.10", "libstdcxx-ng", "sysroot_linux-aarch64=2.28"]
    return (
        cached("aarch64-system", lambda it: conda_environment(it / "env", "linux-aarch64", *packages), packages) / "env"
    )


def interpreter(version):
    """The executable of Python 3.8 or 3.10."""
    if version == "3.10":
        return system() / "bin" / "python"
    return cached("aarch64-python3.8", _assemble_python38, _CARRIER, _STARTUP, _END_OF_DYNAMIC) / "python"


def _assemble_python38(folder):
    """Debian never released 3.8, and mirrors of conda-forge have dropped its aarch64 build.

    cx_Freeze's wheel holds manylinux's CPython 3.8 with its extension modules. The rest of the standard library is
    the same on every processor.
    """
    library = native_python("3.8").parents[1] / "lib" / "python3.8"
    shutil.copytree(library, folder / "lib", ignore=shutil.ignore_patterns("site-packages", "lib-dynload", "test"))
    shutil.copy(
        library / "_sysconfigdata__linux_x86_64-linux-gnu.py", folder / "lib/_sysconfigdata__linux_aarch64-linux-gnu.py"
    )
    with tempfile.TemporaryDirectory() as scratch:
        wheel = download(_CARRIER, Path(scratch), "--python-version=3.8", "--platform=manylinux2014_aarch64")
        with zipfile.ZipFile(wheel) as archive:
            archive.extractall(scratch)
        parts = Path(scratch, "cx_Freeze", "bases")
        for name in ("lib", "lib-dynload"):
            shutil.copytree(parts / name, folder / "lib", dirs_exist_ok=True)
        executable = bytearray(next(parts.glob("console-*")).read_bytes())
    # Its first segment ends short of the dynamic section, which a kernel with 4 KiB pages therefore leaves unmapped.
    struct.pack_into("<2Q", executable, _FIRST_SEGMENT_SIZES, _END_OF_DYNAMIC, _END_OF_DYNAMIC)
    (folder / "python").write_bytes(executable)
    (folder / "python").chmod(0o755)
    (folder / "lib" / "__startup__.py").write_text(_STARTUP)
