"""Checks that apply to every machine."""

from __future__ import annotations

import importlib
import importlib.metadata
import importlib.util
import os
import platform
import sys
import warnings
from types import ModuleType
from typing import Iterator

from edgepitch._version import __version__
from edgepitch.backends.ort.offline_cores import offline_cores_fault
from edgepitch.diagnosis.findings import Finding
from edgepitch.errors import EdgepitchError, EdgepitchWarning, install_command, installation_remedy
from edgepitch.files import cache_folder
from edgepitch.jetson import Board, onnxruntime_gpu_command
from edgepitch.jetson.remedies import describe, import_remedy, onnxruntime_requirement

#: What each extra is for, and the modules that show it to be there.
EXTRAS = {
    "export": ("export and checkpoints", ("torch", "onnx")),
    "baselines": ("pYIN, DIO, SWIPE and Harvest", ("librosa", "pyworld", "pysptk")),
    "praat": ("the Praat baseline", ("parselmouth",)),
    "eval": ("eval", ("mir_eval",)),
    "train": ("train", ("torch", "scipy", "pyroomacoustics")),
    "live": ("the microphone", ("sounddevice",)),
    "serve": ("the server", ("aiohttp", "prometheus_client")),
    "midi": ("MIDI files", ("mido",)),
    "plot": ("pictures", ("matplotlib",)),
}
# These are imported, since they are often installed yet unusable. The rest take seconds, and are only looked for.
_FRAGILE = ("pyworld", "pysptk", "sounddevice")
_TONE_HZ = 220.0


def attempt_import(name: str) -> ModuleType | Exception:
    """A module, or the exception that importing it raised."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return importlib.import_module(name)
    except Exception as error:  # A binary mismatch can surface as any kind.
        return error


def installed_version(distribution: str) -> str | None:
    """A distribution's version, without importing it."""
    try:
        return importlib.metadata.version(distribution)
    except importlib.metadata.PackageNotFoundError:
        return None


def installation() -> Finding:
    """The versions of edgepitch and Python, and the platform."""
    python = f"Python {platform.python_version()} ({sys.executable})"
    return Finding("edgepitch", "ok", f"{__version__} on {python}, {platform.system()} {platform.machine()}")


def required_packages() -> Iterator[Finding]:
    """Whether each dependency other than ONNX Runtime imports."""
    for name in ("numpy", "soundfile", "soxr"):
        module = attempt_import(name)
        if isinstance(module, Exception):
            remedy = installation_remedy(name, module, f"pip install --force-reinstall {name}")
            yield Finding(name, "problem", describe(module), remedy)
        else:
            yield Finding(name, "ok", module.__version__)


def onnx_runtime(board: Board | None) -> Finding:
    """Whether ONNX Runtime is whole, imports, and bears the cores that are offline."""
    name = "onnxruntime"
    cpu, gpu = installed_version(name), installed_version(f"{name}-gpu")
    if cpu and gpu:
        detail = f"onnxruntime {cpu} and onnxruntime-gpu {gpu} are both installed, and overwrite each other's files"
        return Finding(name, "problem", detail, f"Run: {onnxruntime_gpu_command(board)}")
    if fault := offline_cores_fault():  # importing it could abort the doctor itself
        return Finding(name, "problem", *fault)
    module = attempt_import(name)
    if isinstance(module, Exception):
        return Finding(name, "problem", describe(module), import_remedy(name, module, board))
    # Uninstalling one of the two takes the other's files along, and leaves an empty folder that still imports.
    complete = hasattr(module, "InferenceSession")
    providers = [p.replace("ExecutionProvider", "") for p in module.get_available_providers()] if complete else []
    if gpu and "CUDA" not in providers:
        detail = f"onnxruntime-gpu {gpu} is installed, but its files have been overwritten or removed"
        return Finding(name, "problem", detail, f"Run: {onnxruntime_gpu_command(board)}")
    if not complete:
        remedy = f"Run: pip install --force-reinstall --no-deps {onnxruntime_requirement(board)}"
        return Finding(name, "problem", "its files are gone", remedy)
    return Finding(name, "ok", f"{module.__version__}, with the providers {', '.join(providers)}")


def tracking() -> Finding:
    """Track a tone with the bundled model, on the CPU."""
    import numpy as np

    remedy = "Run: pip install --force-reinstall . (in the edgepitch folder)"
    rate = 16_000
    phase = 2 * np.pi * _TONE_HZ * np.arange(rate // 2) / rate
    tone = sum(0.2 / harmonic * np.sin(harmonic * phase) for harmonic in range(1, 6))
    try:
        from edgepitch.tracking import Tracker

        tracker = Tracker(backend="cpu", threads=1)
        hz = float(np.median(tracker.track(np.asarray(tone), rate).frequency))
        tracker.close()
    except Exception as error:
        return Finding("tracking", "problem", describe(error), remedy)
    detail = f"the bundled model reads a {_TONE_HZ:g} Hz tone as {hz:.1f} Hz"
    if abs(hz / _TONE_HZ - 1) < 0.03:  # Half a semitone.
        return Finding("tracking", "ok", detail)
    return Finding("tracking", "problem", detail, remedy)


def kernel() -> Finding:
    """Whether the native kernel was built, and gives its stored answer."""
    from edgepitch.backends.native.library import REMEDY
    from edgepitch.tracking import Tracker

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", EdgepitchWarning)
            return Finding("kernel", "ok", f"runs the bundled model on the {Tracker(backend='native').hardware}")
    except EdgepitchWarning as warning:
        return Finding("kernel", "warning", str(warning))
    except EdgepitchError as error:
        reason, remedy, _ = str(error).partition(REMEDY)
        cost = "ONNX Runtime stands in, which is slower: files take twice as long, and live audio ten times."
        return Finding("kernel", "warning", f"{reason.strip()} {cost}", remedy or None)


def cache() -> Finding:
    """Whether engines can be kept."""
    folder = cache_folder("engines").absolute()
    nearest = next(path for path in (folder, *folder.parents) if os.path.exists(path))
    if nearest.is_dir() and os.access(nearest, os.W_OK):
        return Finding("cache", "ok", str(folder.parent))
    remedy = f"Set EDGEPITCH_CACHE to a writable folder, or run: sudo chown -R $USER {folder.parent}"
    return Finding("cache", "warning", f"{nearest} cannot be written, so engines cannot be kept", remedy)


def extras() -> Iterator[Finding]:
    """Which optional features are installed, and usable."""
    for extra, (purpose, modules) in EXTRAS.items():
        name, install = f"[{extra}]", install_command(extra)
        missing = [module for module in modules if not importlib.util.find_spec(module)]
        if missing:
            yield Finding(name, "absent", f"no {', '.join(missing)}; needed for {purpose}", f"Run: {install}")
            continue
        for module in filter(_FRAGILE.__contains__, modules):
            error = attempt_import(module)
            if isinstance(error, Exception):
                detail = f"{module} does not import ({describe(error)}); needed for {purpose}"
                yield Finding(name, "warning", detail, installation_remedy(module, error, install))
                break
        else:
            yield Finding(name, "ok", f"installed, for {purpose}")
