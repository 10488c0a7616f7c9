"""Getting an engine: from the cache if it holds the right one, and otherwise from a child process."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import importlib
import json
import numbers
import os
import signal
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any, Iterator, Sequence

from edgepitch import jetson
from edgepitch.engines.cache import Agreement, Engine, Entry, Key, holding, sha256
from edgepitch.engines.compiler import Compiler
from edgepitch.engines.layers import summary
from edgepitch.engines.plans import plan_for
from edgepitch.errors import EdgepitchError, EdgepitchWarning
from edgepitch.files import PathLike
from edgepitch.runtime.backend import DEFAULT_BATCH, FILES_TOGETHER, MAX_BATCH, Use, checked_count
from edgepitch.runtime.gpu.cuda import open_gpu
from edgepitch.runtime.gpu.profiles import CallSizes, profiles_for
from edgepitch.runtime.gpu.tensorrt_library import library_of, load_tensorrt
from edgepitch.runtime.gpu.uses import prefers_plain, sizes_for
from edgepitch.runtime.model_file import find_model, read_description
from edgepitch.runtime.standalone import standalone_of

REQUEST, RESULT, ENGINE = "request.json", "result.json", "result.engine"
_CHECK_WORKSPACE_MIB = 1024


def build(
    model: PathLike | None = None,
    *,
    device: str = "auto",
    batch: int | None = None,
    streams: int | None = None,
    force: bool = False,
) -> list[Engine]:
    """Build, verify and cache the TensorRT engines of an ONNX file, or of every file in the device's plan.

    ``batch`` is the most new frames in a call, by default the plan's. ``streams`` adds the engine of
    ``tracker.streams`` for that many. An engine that the cache holds already is kept, unless ``force`` is set.

    Returns, for each file, the engine that tracks recordings. A model with a standalone file has ``others`` too.
    """
    plan = plan_for(device)
    batch = plan.batch if batch is None else batch
    uses = [(Use.FILE, 1), (Use.LIVE, 1), (Use.FOLDER, FILES_TOGETHER)]
    uses += [] if streams is None else [(Use.GROUP, checked_count(streams))]
    models = plan.files() if model is None else [find_model(model)]
    return [build_for(path, uses, batch=batch, workspace_mib=plan.workspace_mib, force=force) for path in models]


def build_for(
    model: Path, uses: Sequence[tuple[Use, int]], *, batch: int, workspace_mib: int, force: bool = False
) -> Engine:
    """Build what the tensorrt back end runs for each use and number of streams. The first engine holds the others."""
    if not (isinstance(batch, numbers.Integral) and 1 <= batch <= MAX_BATCH):
        raise EdgepitchError(f"batch is {batch!r}. Give 1 to {MAX_BATCH} frames, such as {DEFAULT_BATCH}.")
    description, standalone = read_description(model), standalone_of(model)
    needed: dict[tuple[Path, CallSizes | None], None] = {}
    for use, streams in uses:
        if standalone is None or prefers_plain(description, model, standalone, use):
            needed[model, None] = None
        else:
            needed.update({(standalone, sizes): None for sizes in sizes_for(description, int(batch), use, streams)})
    obtain = functools.partial(obtain_engine, batch=batch, workspace_mib=workspace_mib, force=force)
    engines = []
    for path, sizes in needed:
        try:
            engines.append(obtain(path, sizes=sizes)[0])
        except EdgepitchError as error:
            if path == model:
                raise
            engines.append(obtain(model)[0])
            warnings.warn(plain_instead(path, error), EdgepitchWarning, stacklevel=3)
            break
    return dataclasses.replace(engines[0], others=tuple(engines[1:]))


def plain_instead(standalone: Path, error: EdgepitchError) -> str:
    """The warning for a standalone file that was found beside a model, and that the GPU cannot run."""
    return (
        f"The GPU cannot run {standalone.name}, so it runs the plain graph, which leaves more work to the CPU. "
        f"To stop trying, keep a copy of the plain file in a folder by itself. {error}"
    )


def obtain_engine(
    model: Path, *, batch: int, workspace_mib: int, sizes: CallSizes | None = None, force: bool = False
) -> tuple[Engine, bytes]:
    """A verified engine for this GPU and its serialised form, built only if the cache lacks it.

    A standalone file needs ``sizes``.
    """
    description, graph = read_description(model), model.read_bytes()
    batch = int(batch)  # a numpy integer would change the key
    library, gpu, board = load_tensorrt(), open_gpu(), jetson.identify()
    profiles = (tuple(map(int, sizes)),) if sizes else tuple(map(tuple, profiles_for(description.context, batch)))
    key = Key(sha256(graph), library.version, board.module if board else gpu.name, gpu.sm_count, profiles)
    entry = Entry(key, f"{description.network}-{description.precision}")
    cached = None if force else entry.load()
    if cached is None:
        with holding(entry.lock):
            cached = None if force else entry.load()  # another process may have built it while this one waited
            if cached is None:
                what = f"{model.name}, {sizes}" if sizes else model.name
                print(f"Building the engine for {what}; this can take minutes. Log: {entry.log}", file=sys.stderr)
                request = {"batch": batch, "workspace_mib": workspace_mib, "sizes": profiles[0] if sizes else None}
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
    for name in ("tensorrt", "tensorrt_rtx"):
        try:
            library = library_of(importlib.import_module(name))
            compiler = Compiler(library)
        except (ImportError, OSError, EdgepitchError):
            continue
        if library.is_rtx:
            compiler.compile(model, batch=DEFAULT_BATCH, workspace_mib=_CHECK_WORKSPACE_MIB)
            return str(library)
        # This one times kernels for minutes, and only a child process can be stopped meanwhile.
        request = {"batch": DEFAULT_BATCH, "workspace_mib": _CHECK_WORKSPACE_MIB, "compile_only": True}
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
            raise EdgepitchError(f"{result['error']} The build's log is {entry.log}")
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
            [sys.executable, "-m", "edgepitch.engines.child", str(folder)],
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
        return {"error": _explain_crash(status)}


def _explain_crash(status: int) -> str:
    if status == -9:
        return "The build was killed, most likely for lack of memory. Close other programs or choose a smaller batch."
    cause = signal.strsignal(-status) if status < 0 else f"exit status {status}"
    return f"The build crashed ({cause}), and nothing was cached. Try the model in another precision."
