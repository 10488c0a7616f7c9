"""Getting an engine: from the cache if it holds the right one, and otherwise from a child process."""

from __future__ import annotations

import contextlib
import enum
import importlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any, Iterator

from edgepitch import jetson
from edgepitch.backends.tensorrt.cache import Engine, Entry, Key
from edgepitch.backends.tensorrt.compiler import Compiler
from edgepitch.backends.tensorrt.cuda import open_gpu
from edgepitch.backends.tensorrt.layers import summary
from edgepitch.backends.tensorrt.library import library_of, load_tensorrt
from edgepitch.backends.verification import Agreement
from edgepitch.description import ModelDescription
from edgepitch.errors import EdgepitchError, EdgepitchWarning
from edgepitch.files import PathLike, holding, sha256
from edgepitch.inference.profiles import DEFAULT_BATCH, Profile
from edgepitch.model_files.signatures import read_signature

REQUEST, RESULT, ENGINE = "request.json", "result.json", "result.engine"
_CHECK_WORKSPACE_MIB = 1024


class Attempts(enum.Enum):
    """What is built again."""

    #: Only an engine that has never been tried. A failed one would cost every run its minutes.
    UNTRIED = enum.auto()
    MISSING = enum.auto()
    ALL = enum.auto()


def obtain_engine(
    model: Path, graph: bytes, description: ModelDescription, profile: Profile, workspace_mib: int, attempts: Attempts
) -> tuple[Engine, bytes]:
    """A verified engine for this GPU and its serialised form. ``graph`` is the content of the file ``model``."""
    library, gpu, board = load_tensorrt(), open_gpu(), jetson.identify()
    key = Key(sha256(graph), library.version, board.module if board else gpu.name, gpu.sm_count, (profile.limits,))
    entry, force = Entry(key, f"{description.network}-{description.precision}"), attempts is Attempts.ALL
    cached = None if force else entry.load()
    if cached is None:
        with holding(entry.lock):
            cached = None if force else entry.load()  # another process may have built it while this one waited
            if cached is None and attempts is Attempts.UNTRIED and entry.failure.is_file():
                earlier = entry.failure.read_text("utf-8", "replace")
                raise EdgepitchError(f"An earlier build failed: {earlier} To try again, run: edgepitch build {model}")
            if cached is None:
                what = f"{model.name}, {profile}"
                print(f"Building the engine for {what}; this can take minutes. Log: {entry.log}", file=sys.stderr)
                request = {"limits": profile.limits, "workspace_mib": workspace_mib}
                layers, agreement, serialised = _build_in_child(model.name, graph, entry, request)
                cached = entry.store(serialised, description.precision, layers, agreement), serialised
    engine = cached[0]
    if engine.precision != "fp32" and engine.precision not in engine.layers:
        warnings.warn(
            f"{library} hides the types inside fused layers, and shows none of {model.name} in "
            f"{engine.precision.upper()} ({summary(engine.layers)}). That precision is unconfirmed.",
            EdgepitchWarning,
            stacklevel=3,
        )
    return cached


def compile_check(onnx_path: PathLike) -> str | None:
    """Compile a model and discard the engine. Returns the compiler's name and version, or None if none works here."""
    model = Path(onnx_path)
    profile = Profile.batches(read_signature(model), DEFAULT_BATCH)
    for name in ("tensorrt", "tensorrt_rtx"):
        try:
            library = library_of(importlib.import_module(name))
            compiler = Compiler(library)
        except (ImportError, OSError, EdgepitchError):
            continue
        if library.is_rtx:
            compiler.compile(model, profile, workspace_mib=_CHECK_WORKSPACE_MIB)
            return str(library)
        # This one times kernels for minutes, and only a child process can be stopped meanwhile.
        request = {"limits": profile.limits, "workspace_mib": _CHECK_WORKSPACE_MIB, "compile_only": True}
        with _child_folder(model.name, model.read_bytes(), request) as folder:
            result = _run_child(folder, folder / "log")
        if "error" in result:
            raise EdgepitchError(result["error"])
        return str(library)
    return None


def _build_in_child(
    name: str, graph: bytes, entry: Entry, request: dict[str, Any]
) -> tuple[dict[str, int], Agreement, bytes]:
    with _child_folder(name, graph, {**request, "timing_file": str(entry.timing_file)}) as folder:
        result = _run_child(folder, entry.log)
        if "error" in result:
            message = f"{result['error']} The build's log is {entry.log}"
            if not result.get("passing"):
                entry.failure.write_text(f"{message}.", "utf-8", "replace")
            raise EdgepitchError(message)
        return result["layers"], Agreement(**result["agreement"]), (folder / ENGINE).read_bytes()


@contextlib.contextmanager
def _child_folder(name: str, graph: bytes, request: dict[str, Any]) -> Iterator[Path]:
    try:
        with tempfile.TemporaryDirectory(prefix="edgepitch-build-") as temporary:
            folder = Path(temporary)
            (folder / name).write_bytes(graph)  # the bytes that were hashed, whatever becomes of the original
            (folder / REQUEST).write_text(json.dumps({"model": name, **request}))
            yield folder
    except OSError as error:
        raise EdgepitchError(f"Cannot build {name}: {error}. Free some space, or set EDGEPITCH_CACHE.") from error


def _run_child(folder: Path, log: Path) -> dict[str, Any]:
    # The child must import what this process does, wherever that was found.
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    with log.open("wb") as output:
        status = subprocess.call(
            [sys.executable, "-m", "edgepitch.backends.tensorrt.child", str(folder)],
            cwd=folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=subprocess.STDOUT,
        )
    try:  # a result counts even if TensorRT then crashed on its way out
        return json.loads((folder / RESULT).read_text())
    except (FileNotFoundError, ValueError):
        if status == -signal.SIGINT:
            raise KeyboardInterrupt from None
        return {"error": _explain_crash(status), "passing": status == -signal.SIGKILL}


def _explain_crash(status: int) -> str:
    if status == -9:
        return "The build was killed, most likely for lack of memory. Close other programs or choose a smaller batch."
    cause = signal.strsignal(-status) if status < 0 else f"exit status {status}"
    return f"The build crashed ({cause}), and nothing was cached. Try the model in another precision."
