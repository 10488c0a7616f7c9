"""Checks of the GPU and the board."""

from __future__ import annotations

import contextlib
import os
from typing import Iterator

from edgepitch.diagnosis.findings import Finding
from edgepitch.diagnosis.software import attempt_import, installed_version
from edgepitch.errors import EdgepitchError
from edgepitch.jetson import Board, PowerMonitor
from edgepitch.jetson.devices import has_desktop_gpu
from edgepitch.jetson.locking import observe_clocks
from edgepitch.jetson.record import ClockRecord, record_path
from edgepitch.jetson.remedies import GPU_NODE, MISSING_RUNTIME, describe, image_mismatch, import_remedy
from edgepitch.jetson.system import as_root, find_tool, system_path

_TOOL_PACKAGES = {"nvpmodel": "nvidia-l4t-nvpmodel", "jetson_clocks": "nvidia-l4t-tools"}


def gpu(board: Board | None) -> Iterator[Finding]:
    """Whether TensorRT and pycuda import, and the GPU opens."""
    if not (board or has_desktop_gpu()):
        yield Finding("GPU", "absent", "this is not a Jetson and has no NVIDIA driver, so models run on the CPU")
        return
    packages = [_gpu_package(name, board) for name in ("tensorrt", "pycuda.driver")]
    yield from packages
    node = system_path(GPU_NODE)
    if board and board.in_container and not node.exists():
        yield Finding("GPU", "problem", "out of reach", MISSING_RUNTIME)
    elif board and node.exists() and not os.access(node, os.R_OK | os.W_OK):
        remedy = "Run: sudo usermod -aG video,render $USER, and log in again"
        yield Finding("GPU", "problem", "this user may not open it", remedy)
    elif packages[-1].status == "ok":
        yield _open_gpu()


def _gpu_package(module: str, board: Board | None) -> Finding:
    name, result = module.partition(".")[0], attempt_import(module)
    if not isinstance(result, Exception):
        return Finding(name, "ok", getattr(result, "__version__", None) or installed_version(name) or "installed")
    optional = board is None and isinstance(result, ModuleNotFoundError)
    return Finding(name, "absent" if optional else "problem", describe(result), import_remedy(module, result, board))


def _open_gpu() -> Finding:
    from edgepitch.backends.tensorrt.cuda import open_gpu

    try:
        device = open_gpu()
    except EdgepitchError as error:
        return Finding("GPU", "problem", str(error))
    return Finding("GPU", "ok", f"{device.name} with {device.sm_count} SMs")


def jetson_board(board: Board) -> Iterator[Finding]:
    """The board's identity, tools, clocks and power."""
    detail = f"{board}, going by {board.identified_by}"
    if board.device:
        yield Finding("board", "ok", detail)
    elif board.devices:
        yield Finding("board", "warning", detail, f"Set EDGEPITCH_BOARD to {' or '.join(board.devices)}.")
    else:
        yield Finding("board", "warning", detail, "It has no build plan of its own. Use --device cuda.")
    if mismatch := image_mismatch(board):
        yield Finding("image", "problem", "built for another JetPack", mismatch)
    for tool, package in _TOOL_PACKAGES.items():
        if not board.in_container and not find_tool(tool):
            yield Finding(tool, "warning", "missing, so the board cannot be set up", f"Run: sudo apt install {package}")
    yield from _clocks()
    with PowerMonitor() as monitor:
        reading = monitor.idle(0.2)
    if reading.watts is None:
        yield Finding("power", "warning", monitor.problem or f"{monitor.source} has stopped reporting")
    else:
        heat = "" if reading.peak_celsius is None else f", {reading.peak_celsius:.0f} C"
        yield Finding("power", "ok", f"{reading.watts:.1f} W{heat}, from {monitor.source}")
    if reading.throttling:
        yield Finding("throttling", "warning", "; ".join(reading.throttling), "Check the fan and the power supply.")


def _clocks() -> Iterator[Finding]:
    try:
        clocks = observe_clocks()
    except EdgepitchError as error:
        yield Finding("clocks", "problem", str(error))
        return
    yield Finding("clocks", "warning" if clocks.notes else "ok", str(clocks), " ".join(clocks.notes) or None)
    if not os.path.exists(record_path()):
        return
    remedy = f"Run: {as_root('doctor', '--restore-clocks')}"
    try:
        with contextlib.closing(ClockRecord()) as record, record.turn(stay=False) as alone:
            detail = "a run ended without putting the board back" if alone and record.exists() else None
    except PermissionError:
        detail = "a run has locked the clocks; if it was killed, they stay locked"
    if detail:
        yield Finding("restoring", "warning", detail, remedy)
