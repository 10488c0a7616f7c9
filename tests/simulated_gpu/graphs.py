"""The driver's functions for CUDA graphs, as ``ctypes`` would call them. ``Device`` holds the rules of a capture."""

from types import SimpleNamespace

from tests.simulated_gpu.device import Capture, current

ILLEGAL_STATE, CAPTURE_UNSUPPORTED, CAPTURE_INVALIDATED = 401, 900, 901
THREAD_LOCAL = 1


def begin_capture(stream, mode):
    gpu = current()
    gpu.need_context("beginning a capture")
    if not stream.value:
        return CAPTURE_UNSUPPORTED
    queue = gpu.queues[stream.value]
    if queue.capture:
        return ILLEGAL_STATE
    if mode != THREAD_LOCAL or queue.is_blocking:
        gpu.misuse("other code's use of CUDA could spoil this capture")
    queue.capture = Capture()
    return 0


def end_capture(stream, graph):
    gpu = current()
    queue = gpu.queues[stream.value]
    capture, queue.capture = queue.capture, None
    if capture is None:
        return ILLEGAL_STATE
    if capture.spoilt:
        return CAPTURE_INVALIDATED
    graph.contents.value = _kept(gpu, "graph", capture)
    return 0


def instantiate(executable, graph, flags):
    gpu = current()
    executable.contents.value = _kept(gpu, "executable graph", gpu.graphs[graph.value])
    return 0


def launch(executable, stream):
    gpu = current()
    gpu.need_context("launching a graph")
    capture = gpu.graphs[executable.value]
    if not all(is_intact() for is_intact in capture.needs):
        gpu.misuse("a graph was launched after its memory or its execution context had changed")
    gpu.trace.append(("graph", stream.value, len(capture.work)))
    for index, operation in enumerate(capture.work):
        if not (gpu.settings.fault == "wrong-replay" and index == 2):  # in a live step, the copy of the state
            gpu.queues[stream.value].add(operation)
    return 0


def _kept(gpu, kind, capture):
    gpu.born(kind)
    handle = gpu.created["graph"] + gpu.created["executable graph"]
    gpu.graphs[handle] = capture
    return handle


def _destroyer(kind):
    def destroy(handle):
        del current().graphs[handle.value]
        current().died(kind)
        return 0

    return destroy


DRIVER = SimpleNamespace(
    cuStreamBeginCapture_v2=begin_capture,
    cuStreamEndCapture=end_capture,
    cuGraphInstantiateWithFlags=instantiate,
    cuGraphLaunch=launch,
    cuGraphDestroy=_destroyer("graph"),
    cuGraphExecDestroy=_destroyer("executable graph"),
)


def load_driver():
    return SimpleNamespace() if current().settings.fault == "no-graphs" else DRIVER
