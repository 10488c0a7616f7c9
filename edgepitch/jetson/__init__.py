"""The board: which one this is, its power mode and clocks, and its sensors.

Only the standard library is used here, since the image launcher runs this code on a host with nothing installed.
"""

from edgepitch.jetson.clocks import ClockState
from edgepitch.jetson.devices import DEVICES, Device, resolve_device
from edgepitch.jetson.identity import Board, identify
from edgepitch.jetson.locking import current_clocks, locked_clocks
from edgepitch.jetson.monitor import PowerMonitor, Reading
from edgepitch.jetson.remedies import explain_import_failure, onnxruntime_gpu_command

__all__ = [
    "DEVICES",
    "Board",
    "ClockState",
    "Device",
    "PowerMonitor",
    "Reading",
    "current_clocks",
    "explain_import_failure",
    "identify",
    "locked_clocks",
    "onnxruntime_gpu_command",
    "resolve_device",
]
