"""Refusing an ONNX Runtime that would kill the process because some cores are offline, as they are on a new Orin.

Some releases size a table by the cores that are online, and index it by core number. They abort on import or on
opening a session, which no exception handler can catch (microsoft/onnxruntime#24092). So they are tried in a child.
"""

from __future__ import annotations

import functools
import importlib.util
import os
import re
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from edgepitch.errors import EdgepitchError

# Releases before the first and from the second on have been seen to work with cores offline.
_FIRST_FAULTY, _KNOWN_MENDED = (1, 19), (1, 32)
_PATIENCE_SECONDS = 120
# An ONNX model of one Identity node.
_MODEL = (
    b"\x08\x07:/\n\x10\n\x01x\x12\x01y\x22\x08Identity\x12\x01g"
    b"Z\x0b\n\x01x\x12\x06\n\x04\x08\x01\x12\x00b\x0b\n\x01y\x12\x06\n\x04\x08\x01\x12\x00B\x02\x10\r"
)
_TRIAL = f"""
import resource
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
import onnxruntime
onnxruntime.InferenceSession({_MODEL!r}, providers=["CPUExecutionProvider"])
"""


class Fault(NamedTuple):
    """What is wrong with the installed ONNX Runtime, and the two ways to mend it."""

    detail: str
    remedy: str


def require_safe_onnxruntime() -> None:
    """Raise if importing ONNX Runtime or opening a session would crash."""
    if fault := offline_cores_fault():
        raise EdgepitchError(f"onnxruntime {fault.detail}. {fault.remedy}")


def offline_cores_fault() -> Fault | None:
    """Find out, without importing it here, whether ONNX Runtime crashes with the cores that are offline now."""
    offline = _offline_cores()
    source = _package_source() if offline else None
    if source is None:
        return None
    found = re.search(r"""^__version__ = ["']((\d+)\.(\d+)[^"']*)""", source.read_text(errors="replace"), re.MULTILINE)
    if found and not _FIRST_FAULTY <= (int(found[2]), int(found[3])) < _KNOWN_MENDED:
        return None
    if _survives(source, offline):
        return None
    from edgepitch.jetson.remedies import offline_cores_remedy

    version = found[1] if found else "as installed"
    return Fault(f"{version} crashes when cores are switched off, as {offline} are now", offline_cores_remedy())


def _offline_cores() -> str:
    """The kernel's list, such as ``4-7``. Every start passes here, so it does without importing the board's package."""
    folder = Path(os.environ.get("EDGEPITCH_SYSROOT") or "/", "sys/devices/system/cpu")
    offline, online, present = (_listing(folder / name) for name in ("offline", "online", "present"))
    # A virtual machine lists the cores that it could be given as offline too.
    return "" if present and present == online else offline


def _listing(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""


def _package_source() -> Path | None:
    """The file that ``import onnxruntime`` runs. Two distributions share it, so their metadata may not describe it."""
    try:
        spec = importlib.util.find_spec("onnxruntime")
    except ValueError:  # a module that was put in its place by hand
        return None
    return Path(spec.origin) if spec and spec.origin and os.path.isfile(spec.origin) else None


@functools.lru_cache(maxsize=None)  # once for each installation and power mode
def _survives(source: Path, offline: str) -> bool:
    """An ordinary exception counts as surviving: this process will meet it too, and can explain it."""
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    try:
        trial = subprocess.run(
            [sys.executable, "-c", _TRIAL],
            cwd="/",  # -c puts the current folder on the path
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_PATIENCE_SECONDS,
        )
    except (OSError, subprocess.TimeoutExpired):
        return False
    return trial.returncode in (0, 1)
