"""Compiles the native kernel into the wheel. Without a compiler, the wheel says why it has none."""

from __future__ import annotations

import os
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

NATIVE = Path(__file__).parent / "native"
PACKAGE = "edgepitch/backends/native"
LIBRARY, WHY_MISSING = "libedgepitch.so", "not-built.txt"


def build_kernel(folder: Path) -> Path:
    """Write the library in an empty folder, or else the reason that there is none."""
    compiler = shlex.split(os.environ.get("CC") or next(filter(shutil.which, ("cc", "gcc", "clang")), "cc"))
    flags = [line for line in (NATIVE / "flags.txt").read_text().splitlines() if line.startswith("-")]
    sources = [source for part in ("src", "python") for source in sorted((NATIVE / part).rglob("*.c"))]
    objects = [folder / f"{source.stem}.o" for source in sources]

    def run(*arguments: object) -> None:
        subprocess.run([*compiler, *map(str, arguments)], check=True, capture_output=True, errors="replace")

    try:
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            list(pool.map(lambda c, o: run(*flags, f"-I{NATIVE / 'include'}", "-c", c, "-o", o), sources, objects))
        run("-shared", *objects, "-lm", "-o", folder / LIBRARY)
        return folder / LIBRARY
    except OSError:
        reason = f"there was no C compiler named {compiler[0]}"
    except subprocess.CalledProcessError as error:
        complaint = next((line for line in error.stderr.splitlines() if "error" in line), f"status {error.returncode}")
        reason = f"the C compiler {compiler[0]} failed ({complaint})"
    (folder / WHY_MISSING).write_text(reason, "utf-8")
    return folder / WHY_MISSING


class KernelHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._scratch = tempfile.TemporaryDirectory()
        built = build_kernel(Path(self._scratch.name))
        if version == "editable":
            for stale in (LIBRARY, WHY_MISSING):  # a running program keeps a file that is removed, not one rewritten
                Path(self.root, PACKAGE, stale).unlink(missing_ok=True)
            shutil.copy(built, Path(self.root, PACKAGE))
            return
        build_data["force_include"][str(built)] = f"{PACKAGE}/{built.name}"
        if built.name == LIBRARY:  # ctypes loads it, so one wheel serves every Python
            platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            build_data.update(pure_python=False, tag=f"py3-none-{platform}")

    def finalize(self, *_: object) -> None:
        self._scratch.cleanup()
