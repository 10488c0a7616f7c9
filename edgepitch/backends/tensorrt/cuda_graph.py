"""CUDA graphs, through the driver's own library, since pycuda has no calls for them."""

from __future__ import annotations

import contextlib
import ctypes
import gc
from typing import Any, Callable, Iterator

from edgepitch.errors import EdgepitchError

_HANDLE, _NEW_HANDLE = ctypes.c_void_p, ctypes.POINTER(ctypes.c_void_p)
# These names mean the same from CUDA 11.4 to 13. The plainer cuStreamBeginCapture and cuGraphInstantiate do not.
_FUNCTIONS: dict[str, list[Any]] = {
    "cuStreamBeginCapture_v2": [_HANDLE, ctypes.c_int],
    "cuStreamEndCapture": [_HANDLE, _NEW_HANDLE],
    "cuGraphInstantiateWithFlags": [_NEW_HANDLE, _HANDLE, ctypes.c_ulonglong],
    "cuGraphLaunch": [_HANDLE, _HANDLE],
    "cuGraphDestroy": [_HANDLE],
    "cuGraphExecDestroy": [_HANDLE],
}
_THREAD_LOCAL = 1  # so that the program's other threads may go on using CUDA


class CudaGraph:
    """What ``enqueue`` puts on a stream, recorded without being run. All its calls belong inside ``with gpu:``.

    Addresses and shapes are frozen as they were. ``enqueue`` must neither wait, nor allocate, nor free.
    """

    def __init__(self, stream_handle: int, enqueue: Callable[[], None]) -> None:
        self._driver, self._stream, self._executable = _bound_driver(), _HANDLE(stream_handle), _HANDLE()
        graph = _HANDLE()
        try:
            with _without_garbage_collection():
                self._call("cuStreamBeginCapture_v2", self._stream, _THREAD_LOCAL)
                try:
                    enqueue()
                finally:  # or the stream would be of no more use
                    status = self._driver.cuStreamEndCapture(self._stream, ctypes.pointer(graph))
            _check("cuStreamEndCapture", status)
            self._call("cuGraphInstantiateWithFlags", ctypes.pointer(self._executable), graph, 0)
        finally:
            if graph:
                self._driver.cuGraphDestroy(graph)

    def launch(self) -> None:
        """Queue it all again, on the same stream."""
        _check("cuGraphLaunch", self._driver.cuGraphLaunch(self._executable, self._stream))

    def destroy(self) -> None:
        self._driver.cuGraphExecDestroy(self._executable)

    def _call(self, name: str, *arguments: Any) -> None:
        _check(name, getattr(self._driver, name)(*arguments))


def load_driver() -> Any:
    """The library that pycuda has already loaded."""
    return ctypes.CDLL("libcuda.so.1")


def _bound_driver() -> Any:
    try:
        driver = load_driver()
        for name, parameters in _FUNCTIONS.items():
            getattr(driver, name).argtypes = parameters
    except (OSError, AttributeError) as error:
        raise EdgepitchError(f"CUDA's driver has no graphs ({error}).") from error
    return driver


def _check(name: str, status: int) -> None:
    if status:
        raise EdgepitchError(f"{name} failed with CUDA error {status}. Run: edgepitch doctor")


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """A back end that was collected would wait for its streams and free its memory, which spoils a capture."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
