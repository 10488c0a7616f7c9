"""The process that builds and verifies one engine, so that a crash in TensorRT takes nothing else with it.

Its one argument is a folder that holds the model and ``request.json``. It leaves ``result.json`` there, and the engine
if that passed. All it prints is the build's log.
"""

from __future__ import annotations

import contextlib
import dataclasses
import faulthandler
import json
import logging
import signal
import sys
from pathlib import Path
from typing import Any, Callable

from edgepitch.engines.building import ENGINE, REQUEST, RESULT
from edgepitch.engines.compiler import Compiler
from edgepitch.engines.layers import check_layers, count_layers
from edgepitch.errors import EdgepitchError
from edgepitch.runtime.gpu.cuda import open_gpu
from edgepitch.runtime.gpu.profiles import CallSizes
from edgepitch.runtime.gpu.resources import Resources
from edgepitch.runtime.gpu.standalone_engines import StandaloneEngines
from edgepitch.runtime.gpu.tensorrt_engine import EngineBackend
from edgepitch.runtime.gpu.tensorrt_library import LOG, load_tensorrt
from edgepitch.runtime.model_file import read_description


def compile_only(folder: Path, model: str, batch: int, workspace_mib: int) -> dict[str, Any]:
    Compiler(load_tensorrt()).compile(folder / model, batch=batch, workspace_mib=workspace_mib)
    return {}


def build_and_verify(
    folder: Path, model: str, batch: int, workspace_mib: int, timing_file: str, sizes: list[int] | None
) -> dict[str, Any]:
    # Here, so that a broken ONNX Runtime is reported as such.
    from edgepitch.engines.verification import verify, verify_standalone

    path, calls = folder / model, CallSizes(*sizes) if sizes else None
    library, description = load_tensorrt(), read_description(path)
    LOG.info("Building %s with %s, %s, workspace %d MiB", model, library, calls or f"batch {batch}", workspace_mib)
    with open_gpu():
        serialised = Compiler(library).compile(
            path, batch=batch, workspace_mib=workspace_mib, sizes=calls, timing_file=Path(timing_file)
        )
    if calls:
        with contextlib.closing(StandaloneEngines(path, batch, lambda _: serialised, graphs=False)) as engines:
            session = engines.session(calls.most_streams, scores=True, sizes=[calls])
            layers = _checked_layers(engines.resources, description.precision)
            agreement = verify_standalone(session, path, calls)
    else:
        with contextlib.closing(EngineBackend(serialised, description, batch)) as backend:
            layers = _checked_layers(backend.queue, description.precision)
            agreement = verify(backend, path)
    (folder / ENGINE).write_bytes(serialised)
    return {"layers": layers, "agreement": dataclasses.asdict(agreement)}


def _checked_layers(resources: Resources, precision: str) -> dict[str, int]:
    report = resources.layer_report()
    LOG.info("Layers: %s", report)
    layers = count_layers(report)
    check_layers(layers, precision)
    return layers


def main(folder: Path) -> None:
    faulthandler.enable()
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # Python's handler would have to wait for the build to end
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    request = json.loads((folder / REQUEST).read_text())
    job: Callable[..., Any] = compile_only if request.pop("compile_only", False) else build_and_verify
    try:
        result = job(folder, **request)
    except EdgepitchError as error:
        result = {"error": str(error)}
    LOG.info("Result: %s", result)
    (folder / RESULT).write_text(json.dumps(result))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
