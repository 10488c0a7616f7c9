"""The simulated TensorRT, with its context, memory and streams in the stand-in driver, where real pycuda has them."""

import ctypes
import itertools
import os
import sys

import numpy as np

from tests.simulated_gpu import device
from tests.simulated_gpu.tensorrt_api import namespace

_driver = ctypes.CDLL("libcuda.so.1")
_queued, _captured, _tickets = {}, {}, itertools.count(1)


@ctypes.CFUNCTYPE(None, ctypes.c_void_p)
def _carry_out(ticket):
    (_captured.get(ticket) or _queued.pop(ticket))()


class _DriverDevice(device.Device):
    def has_context(self):
        context = ctypes.c_void_p()
        _driver.cuCtxGetCurrent(ctypes.byref(context))
        return bool(context)

    def memory(self, address, size):
        base, room = ctypes.c_uint64(), ctypes.c_size_t()
        failed = _driver.cuMemGetAddressRange_v2(ctypes.byref(base), ctypes.byref(room), ctypes.c_uint64(address))
        if failed or size > room.value:
            self.misuse(f"{size} bytes at {address:#x} are not within a live allocation")
        return np.frombuffer((ctypes.c_char * size).from_address(address), np.uint8)

    def enqueue(self, stream_handle, operation):
        ticket = next(_tickets)
        (_captured if self.is_capturing(stream_handle) else _queued)[ticket] = operation
        if _driver.cuLaunchHostFunc(ctypes.c_void_p(stream_handle), _carry_out, ctypes.c_void_p(ticket)):
            self.misuse("the driver refused a launch")

    def is_capturing(self, stream_handle):
        status = ctypes.c_int()
        _driver.cuStreamIsCapturing(ctypes.c_void_p(stream_handle), ctypes.byref(status))
        return bool(status.value)

    def spoil_capture(self, stream_handle=None):
        return bool(_driver.cuStreamSynchronize(ctypes.c_void_p(stream_handle)))

    def note_misuse(self, message):
        print(f"simulated TensorRT: {message}", file=sys.stderr)


device._current = _DriverDevice(device.Settings(os.environ["SIMULATED_TENSORRT"]))
globals().update(namespace())
