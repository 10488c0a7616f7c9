"""All that edgepitch asks of pycuda."""

from __future__ import annotations

import functools
import importlib
import math
import threading
from typing import Any

import numpy as np

from edgepitch import jetson
from edgepitch.errors import EdgepitchError

_OPENING = threading.Lock()
_NON_BLOCKING = 1  # other streams wait for the default stream, and its use by other code would spoil their captures


class Gpu:
    """The first CUDA device. All work on it belongs inside ``with gpu:``, which any thread may enter, one at a time.

    That makes the primary context current, the one that TensorRT and torch use too. pycuda keeps a stack of contexts
    for each thread, and aborts the process if one is left on it.
    """

    def __init__(self, driver: Any) -> None:
        self._driver = driver
        #: What pycuda raises. Leaving ``with gpu:`` turns it into an ``EdgepitchError``.
        self.error: type[Exception] = driver.Error
        self._lock = threading.RLock()  # the garbage collector may close one back end in the middle of another's call
        try:
            driver.init()
            device = driver.Device(0)
            self.name: str = device.name()
            self.sm_count: int = device.get_attribute(driver.device_attribute.MULTIPROCESSOR_COUNT)
            self._context = device.retain_primary_context()
        except driver.Error as error:
            raise EdgepitchError(
                f"CUDA finds no usable GPU ({error}). In a container, pass --runtime nvidia. Run: edgepitch doctor"
            ) from error

    def __enter__(self) -> None:
        self._lock.acquire()
        try:
            self._context.push()
        except BaseException:
            self._lock.release()
            raise

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        try:
            self._context.pop()
        finally:
            self._lock.release()
        if error is None:
            return
        if isinstance(error, self._driver.MemoryError):
            raise EdgepitchError("The GPU is out of memory. Close other programs or choose a smaller batch.") from error
        if isinstance(error, self._driver.Error):
            raise EdgepitchError(f"CUDA failed: {error}. Restart the program, and run: edgepitch doctor") from error

    @property
    def hardware(self) -> str:
        """The device, as it should stand beside a figure."""
        return f"{self.name} GPU, {self.sm_count} SMs"

    def stream(self) -> Any:
        return self._driver.Stream(_NON_BLOCKING)

    def event(self) -> Any:
        return self._driver.Event(self._driver.event_flags.DISABLE_TIMING)

    def allocate(self, shape: tuple[int, ...]) -> Any:
        """Device memory for float32, aligned to the 256 bytes that TensorRT needs. ``int()`` gives its address."""
        return self._driver.mem_alloc(_size(shape))

    def pinned(self, shape: tuple[int, ...]) -> np.ndarray:
        """A float32 array that streams can copy without making the host wait. Its ``base`` frees it."""
        return self._driver.pagelocked_empty(shape, np.float32)

    def zero(self, memory: Any, shape: tuple[int, ...], stream: Any) -> None:
        self._driver.memset_d8_async(memory, 0, _size(shape), stream)

    def copy(self, destination: Any, source: Any, shape: tuple[int, ...], stream: Any) -> None:
        self._driver.memcpy_dtod_async(destination, source, _size(shape), stream)

    def upload(self, memory: Any, pinned: np.ndarray, stream: Any) -> None:
        self._driver.memcpy_htod_async(memory, pinned, stream)

    def download(self, pinned: np.ndarray, memory: Any, stream: Any) -> None:
        self._driver.memcpy_dtoh_async(pinned, memory, stream)


def open_gpu() -> Gpu:
    """The process's one ``Gpu``, or the remedy if pycuda or the device cannot be had."""
    try:
        driver = importlib.import_module("pycuda.driver")
    except (ImportError, OSError) as error:
        raise EdgepitchError(jetson.explain_import_failure("pycuda.driver", error)) from error
    with _OPENING:
        return _gpu_of(driver)


@functools.lru_cache(maxsize=None)  # one lock and one hold on the context serve the whole process
def _gpu_of(driver: Any) -> Gpu:
    return Gpu(driver)


def _size(shape: tuple[int, ...]) -> int:
    return 4 * int(math.prod(shape))
