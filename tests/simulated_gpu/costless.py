"""A GPU on which everything costs next to nothing, so that only the host's own time is left to measure."""

import contextlib
from unittest import mock

from edgepitch.backends.tensorrt.cuda import open_gpu
from tests.simulated_gpu import driver, graphs
from tests.simulated_gpu.runtime import IExecutionContext


@contextlib.contextmanager
def costless():
    """Inside ``simulated_gpu``, make every call that moves or runs something return at once.

    Pinned memory keeps what the last real calls left there, so run the same work once beforehand.
    """
    import pycuda.driver

    calls = {
        pycuda.driver: ("memcpy_htod_async", "memcpy_dtoh_async", "memcpy_dtod_async", "memset_d8_async"),
        driver.Stream: ("synchronize", "wait_for_event"),
        driver.Event: ("synchronize", "record"),
        IExecutionContext: ("set_input_shape", "set_tensor_address", "execute_async_v3"),
    }
    with contextlib.ExitStack() as stack:
        for owner, names in calls.items():
            stack.enter_context(mock.patch.multiple(owner, **dict.fromkeys(names, lambda *_: True)))
        stack.enter_context(mock.patch.object(graphs.DRIVER, "cuGraphLaunch", lambda *_: 0))
        stack.enter_context(mock.patch.multiple(open_gpu()._context, push=lambda: None, pop=lambda: None))
        yield
