"""What ``--device`` means on this machine."""

from __future__ import annotations

import importlib.util
import os
from dataclasses import dataclass, replace

from edgepitch.errors import EdgepitchError, unknown
from edgepitch.jetson.boards import FAMILIES
from edgepitch.jetson.identity import Board, identify
from edgepitch.jetson.system import system_path

DEVICES = ("auto", "cpu", "cuda", *FAMILIES)


@dataclass(frozen=True)
class Device:
    """What a ``--device`` comes to on this machine."""

    #: One of ``DEVICES``, but never ``auto``.
    name: str
    #: The Jetson that this runs on, even if only its CPU was asked for.
    board: Board | None

    @property
    def gpu(self) -> bool:
        return self.name != "cpu"


def resolve_device(name: str = "auto") -> Device:
    """Settle ``auto``, and refuse the name of a board that this is not."""
    if name not in DEVICES:
        raise unknown("device", name, DEVICES)
    board = identify()
    if name == "auto":
        if board:
            return Device(board.device or "cuda", board)
        return Device("cuda" if has_desktop_gpu() and importlib.util.find_spec("tensorrt") else "cpu", None)
    if name not in FAMILIES:
        return Device(name, board)
    if board is None:
        raise EdgepitchError(
            f"--device {name} needs a Jetson {FAMILIES[name].name}, and this machine is not a Jetson. "
            "Use --device cpu, or --device cuda for a desktop GPU. "
            f"In a container on that board, start it with docker/launch.py or set EDGEPITCH_BOARD={name}."
        )
    if name not in board.devices:
        raise EdgepitchError(
            f"--device {name} is not this board, which is a Jetson {board.module} (going by {board.identified_by}). "
            f"Use --device {' or --device '.join(board.devices or ['cuda'])}. "
            f"If that identification is wrong, set EDGEPITCH_BOARD={name}."
        )
    if board.device is None:
        board = replace(
            board, module=FAMILIES[name].name, devices=(name,), identified_by=f"--device and {board.identified_by}"
        )
    return Device(name, board)


def has_desktop_gpu() -> bool:
    """Whether NVIDIA's desktop driver is present."""
    # The second is the GPU as WSL presents it.
    return any(os.path.exists(system_path(path)) for path in ("/dev/nvidiactl", "/usr/lib/wsl/lib/libcuda.so.1"))
