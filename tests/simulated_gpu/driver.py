"""What edgepitch uses of ``pycuda.driver``, with the signatures of pycuda's ``wrap_cudadrv.cpp``."""

from types import SimpleNamespace

import numpy as np

from tests.simulated_gpu.device import Queue, current

device_attribute = SimpleNamespace(MULTIPROCESSOR_COUNT=16)
event_flags = SimpleNamespace(DISABLE_TIMING=2)


class Error(Exception):
    pass


class MemoryError(Error):
    pass


def _outside_a_capture(gpu, function):
    if gpu.spoil_capture():
        raise Error(f"{function} failed: operation not permitted when stream is capturing")


def init(flags=0):
    if current().settings.fault == "no-driver":
        raise Error("cuInit failed: no CUDA-capable device is detected")


class Device:
    def __init__(self, ordinal, /):
        self._gpu = current()

    def name(self):
        return self._gpu.settings.name

    def get_attribute(self, attribute, /):
        return {device_attribute.MULTIPROCESSOR_COUNT: self._gpu.settings.sm_count}[attribute]

    def retain_primary_context(self):
        return SimpleNamespace(push=self._gpu.push, pop=self._gpu.pop)


class Stream:
    def __init__(self, flags=0):
        self.gpu = current()
        self.gpu.born("stream")
        self.handle = self.gpu.created["stream"]
        self.queue = self.gpu.queues[self.handle] = Queue(is_blocking=not flags & 1)

    def synchronize(self):
        self.gpu.need_context("Stream.synchronize")
        _outside_a_capture(self.gpu, "cuStreamSynchronize")
        self.queue.finish(self.queue.queued)

    def wait_for_event(self, event, /):
        self.gpu.need_context("Stream.wait_for_event")
        queue, count = event.mark  # as it stands now; recording the event again changes nothing
        self.queue.add(lambda: queue.finish(count))

    def __del__(self):
        self.gpu.died("stream")


class Event:
    def __init__(self, flags=0):
        self._gpu = current()
        self._gpu.born("event")
        self.mark = (Queue(), 0)

    def record(self, stream=None):
        self._gpu.need_context("Event.record")
        self.mark = (stream.queue, stream.queue.queued)

    def synchronize(self):
        self._gpu.need_context("Event.synchronize")
        _outside_a_capture(self._gpu, "cuEventSynchronize")
        queue, count = self.mark
        queue.finish(count)

    def __del__(self):
        self._gpu.died("event")


class DeviceAllocation:
    def __init__(self, size):
        self._gpu = current()
        _outside_a_capture(self._gpu, "cuMemAlloc")
        if size > self._gpu.memory_left:
            raise MemoryError("cuMemAlloc failed: out of memory")
        self._gpu.born("device buffer")
        self._gpu.memory_left -= size
        self._address = self._gpu.allocate(size)

    def __int__(self):
        return self._address

    def free(self):
        _outside_a_capture(self._gpu, "cuMemFree")
        self._gpu.need_idle("freeing device memory")
        self._gpu.memory_left += len(self._gpu.blocks.pop(self._address))
        self._gpu.died("device buffer")


class PagelockedHostAllocation(bytearray):
    def free(self):
        _outside_a_capture(self.gpu, "cuMemFreeHost")
        self.gpu.need_idle("freeing pinned memory")
        del self.gpu.pinned[self.address]
        self[:] = b"\xff" * len(self)
        self.gpu.died("pinned buffer")


def mem_alloc(size, /):
    if type(size) is not int or size < 1:
        raise TypeError(f"mem_alloc takes a Python int above 0, not {size!r}")
    return DeviceAllocation(size)


def pagelocked_empty(shape, dtype, order="C", mem_flags=0):
    _outside_a_capture(current(), "cuMemHostAlloc")
    allocation = PagelockedHostAllocation(b"\xff" * (int(np.prod(shape)) * np.dtype(dtype).itemsize))
    array = np.ndarray(shape, dtype, allocation)
    allocation.gpu, allocation.address = current(), array.ctypes.data
    allocation.gpu.born("pinned buffer")
    allocation.gpu.pinned[allocation.address] = array.nbytes
    return array


def memset_d8_async(dest, data, size, stream=None):
    stream.gpu.need_context("memset")
    memory = stream.gpu.memory(int(dest), size)
    stream.queue.add(lambda: memory.fill(data))


def memcpy_htod_async(dest, src, stream=None):
    host, memory = _both_ends("upload", src, dest, stream)
    stream.queue.add(lambda: np.copyto(memory, host))


def memcpy_dtoh_async(dest, src, stream=None):
    host, memory = _both_ends("download", dest, src, stream)
    stream.queue.add(lambda: np.copyto(host, memory))


def memcpy_dtod_async(dest, src, size, stream=None):
    stream.gpu.need_context("copy")
    destination, source = (stream.gpu.memory(int(end), size) for end in (dest, src))
    stream.queue.add(lambda: np.copyto(destination, source))


def _both_ends(direction, array, allocation, stream):
    gpu = stream.gpu
    gpu.need_context(direction)
    if array.dtype != np.float32 or not array.flags.c_contiguous:
        gpu.misuse(f"{direction}: the bytes are not C-ordered float32")
    if gpu.pinned.get(array.ctypes.data, 0) < array.nbytes:
        gpu.misuse(f"{direction}: the host memory is not pinned")
    gpu.frozen(lambda: array.ctypes.data in gpu.pinned)
    gpu.trace.append((direction, stream.handle, array.nbytes))
    return array.reshape(-1).view(np.uint8), gpu.memory(int(allocation), array.nbytes)
