"""The hardware and software that a figure was measured with."""

from __future__ import annotations

import contextlib
import platform
import re
import subprocess
import sys
from importlib import metadata
from pathlib import Path

from edgepitch._version import __version__

# Import names, and the distributions to ask where a module does not state its version.
_PACKAGES = {
    "numpy": "numpy",
    "onnxruntime": "onnxruntime",
    "soundfile": "soundfile",
    "soxr": "soxr",
    "torch": "torch",
    "tensorrt": "tensorrt",
    "pycuda": "pycuda",
    "librosa": "librosa",
    "pyworld": "pyworld",
    "pysptk": "pysptk",
    "parselmouth": "praat-parselmouth",
    "mir_eval": "mir_eval",
}


def processor_name() -> str:
    """The CPU's model, as the system names it."""
    name = ""
    with contextlib.suppress(OSError, subprocess.CalledProcessError):
        if sys.platform == "darwin":
            name = subprocess.check_output(["sysctl", "-n", "machdep.cpu.brand_string"], text=True)
        elif found := re.search(r"^model name\s*:(.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE):
            name = found.group(1)
    return name.strip() or platform.processor() or platform.machine()


def versions() -> dict[str, str]:
    """Of Python, edgepitch, and those of its dependencies that this process has loaded."""
    found = {"python": platform.python_version(), "edgepitch": __version__}
    for name, distribution in _PACKAGES.items():
        if sys.modules.get(name):
            with contextlib.suppress(metadata.PackageNotFoundError):
                found[name] = str(getattr(sys.modules[name], "__version__", None) or metadata.version(distribution))
    return found
