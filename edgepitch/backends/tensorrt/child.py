"""The process that builds and verifies one engine, so that a crash in TensorRT takes nothing else with it.

Its one argument is a folder that holds the model and ``request.json``. It leaves ``result.json`` there, and the engine
if that passed. All it prints is the build's log.
"""

from __future__ import annotations

import contextlib
import dataclasses
import faulthandler
import importlib
import json
import logging
import signal
import sys
from pathlib import Path
from typing import Any

from edgepitch.backends.tensorrt.building import ENGINE, REQUEST, RESULT
from edgepitch.backends.tensorrt.compiler import Compiler
from edgepitch.backends.tensorrt.cuda import open_gpu
from edgepitch.backends.tensorrt.layers import check_layers, count_layers
from edgepitch.backends.tensorrt.library import LOG, load_tensorrt
from edgepitch.backends.tensorrt.runner import TensorRTRunner
from edgepitch.backends.verification import verify
from edgepitch.errors import EdgepitchError
from edgepitch.inference.profiles import Profile


def build_and_verify(model: Path, profile: Profile, workspace_mib: int, timing_file: Path) -> dict[str, Any]:
    library = load_tensorrt()
    LOG.info("Building %s with %s, %s, workspace %d MiB", model.name, library, profile, workspace_mib)
    with open_gpu():
        serialised = Compiler(library).compile(model, profile, workspace_mib=workspace_mib, timing_file=timing_file)
    with contextlib.closing(TensorRTRunner(model)) as runner:
        runner.add_engine(profile, serialised)
        report = runner.resources.layer_report()
        LOG.info("Layers: %s", report)
        layers = count_layers(report)
        check_layers(layers, runner.signature.description.precision)
        agreement = verify(lambda streams: runner.session([profile], streams, scores=True), model.read_bytes(), profile)
    model.with_name(ENGINE).write_bytes(serialised)
    return {"layers": layers, "agreement": dataclasses.asdict(agreement)}


def carry_out(folder: Path, request: dict[str, Any]) -> dict[str, Any]:
    """An error is ``passing`` if it lies in the installation, and says nothing of this engine."""
    model, profile, passing = folder / request["model"], Profile.from_limits(request["limits"]), True
    try:
        if request.get("compile_only"):
            Compiler(load_tensorrt()).compile(model, profile, workspace_mib=request["workspace_mib"])
            return {}
        importlib.import_module("edgepitch.backends.ort.library")  # the check needs it, after minutes of building
        passing = False
        return build_and_verify(model, profile, request["workspace_mib"], Path(request["timing_file"]))
    except EdgepitchError as error:
        return {"error": str(error), "passing": passing}


def main(folder: Path) -> None:
    faulthandler.enable()
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # Python's handler would have to wait for the build to end
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    result = carry_out(folder, json.loads((folder / REQUEST).read_text()))
    LOG.info("Result: %s", result)
    (folder / RESULT).write_text(json.dumps(result))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
