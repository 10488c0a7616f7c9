"""A strict stand-in for a GPU, with pycuda and TensorRT on top. It runs graphs with ONNX Runtime.

Queued work takes effect only when something waits for it, so a missing synchronisation gives wrong numbers. It says
nothing of speed. Child processes get a device of the same kind, through the environment.
"""

import contextlib
import dataclasses
import gc
import json
import os
import sys
from pathlib import Path
from unittest import mock

from tests.simulated_gpu import device, graphs

_FOLDERS = [str(Path(__file__).parent / "shims"), str(Path(__file__).parents[2])]
_MODULES = ("tensorrt", "pycuda", "pycuda.driver")
VERSIONS = {"8.5": "8.5.2.2", "8.6": "8.6.2", "10.3": "10.3.0", "11": "11.4.1"}


@contextlib.contextmanager
def simulated_gpu(tensorrt="10.3", **settings):
    """Yield the device; ``device.Settings`` lists the options. Leaving fails on any leak or misuse."""
    chosen = device.Settings(VERSIONS[tensorrt], **settings)
    environment = {
        device.VARIABLE: json.dumps(dataclasses.asdict(chosen)),
        "PYTHONPATH": os.pathsep.join(filter(None, [*_FOLDERS, os.environ.get("PYTHONPATH")])),
    }
    gpu = device.Device(chosen)
    hidden = {name: sys.modules.pop(name) for name in _MODULES if name in sys.modules}
    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.dict(os.environ, environment))
        stack.enter_context(mock.patch.object(sys, "path", [_FOLDERS[0], *sys.path]))
        stack.enter_context(mock.patch.object(device, "_current", gpu))
        stack.enter_context(mock.patch("edgepitch.backends.tensorrt.cuda_graph.load_driver", graphs.load_driver))
        try:
            yield gpu
            if gpu.leaks():
                gc.collect()
        finally:
            for name in _MODULES:
                sys.modules.pop(name, None)
            sys.modules.update(hidden)
    gpu.check_clean()
