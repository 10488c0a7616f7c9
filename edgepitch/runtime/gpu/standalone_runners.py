"""Running the engines of a standalone file: audio goes up, pitch comes down, and the state stays on the device.

All work goes on one stream, so the state passes from call to call, and from engine to engine, in order. Every method
belongs inside ``with gpu:``.
"""

from __future__ import annotations

import functools
from collections import deque
from typing import Any

import numpy as np

from edgepitch.description import SCORES
from edgepitch.errors import EdgepitchError
from edgepitch.runtime.gpu.cuda_graph import CudaGraph
from edgepitch.runtime.gpu.profiles import CallSizes
from edgepitch.runtime.gpu.resources import Resources
from edgepitch.runtime.standalone import AUDIO, CONFIDENCE, FREQUENCY, NEXT_STATE, STATE, Standalone, Step
from edgepitch.synthesis import harmonic_tone

_PITCH = (FREQUENCY, CONFIDENCE)
_RESULTS = (*_PITCH, SCORES)
_CHECKED_STEPS = 3


class _Runner:
    """An engine, with device memory for each of its tensors at the largest call. The addresses never change."""

    def __init__(self, resources: Resources, stream: Any, engine: bytes, sizes: CallSizes, model: Standalone) -> None:
        resources.holder(self)
        self._resources, self._gpu, self._stream = resources, resources.gpu, stream
        self._hop, self._width, self._state_size = model.timing.hop, model.description.estimate_width, model.state_size
        self._context = resources.load(engine)
        self._sizes, self._largest = sizes, self._shapes(sizes.most_streams, sizes.longest)
        self._set_shapes(self._largest)
        resources.check_tensors(self._largest)
        self._memory = {name: resources.allocate(shape) for name, shape in self._largest.items()}
        for name, memory in self._memory.items():
            resources.require(self._context.set_tensor_address(name, int(memory)), "set an address")

    def _shapes(self, streams: int, samples: int) -> dict[str, tuple[int, ...]]:
        pitch, state = (streams, samples // self._hop), (streams, self._state_size)
        return {
            AUDIO: (streams, samples),
            SCORES: (*pitch, self._width),
            **dict.fromkeys(_PITCH, pitch),
            **dict.fromkeys((STATE, NEXT_STATE), state),
        }

    def _set_shapes(self, shapes: dict[str, tuple[int, ...]]) -> None:
        for name, (least, greatest) in self._sizes.input_shapes(self._state_size).items():
            if least != greatest:
                self._resources.require(self._context.set_input_shape(name, shapes[name]), "set a shape")
        self._current = shapes

    def _enqueue(self, host: dict[str, np.ndarray], wanted: tuple[str, ...], next_state: Any) -> None:
        """Upload, run, copy the new state to ``next_state``, and download."""
        gpu, memory = self._gpu, self._memory
        gpu.upload(memory[AUDIO], host[AUDIO], self._stream)
        self._resources.require(self._context.execute_async_v3(self._stream.handle), "run the engine")
        gpu.copy(next_state, memory[NEXT_STATE], self._current[STATE], self._stream)  # a run may not write its input
        for name in wanted:
            gpu.download(host[name], memory[name], self._stream)


class Slot:
    """The pinned memory and the event of one call in flight."""

    def __init__(self, resources: Resources, shapes: dict[str, tuple[int, ...]]) -> None:
        resources.holder(self)
        self.buffers = {name: resources.pinned(shapes[name]).reshape(-1) for name in (AUDIO, *_RESULTS)}
        self.done = resources.gpu.event()
        self.results: list[np.ndarray] = []


class CallRunner(_Runner):
    """Calls of any size that the engine allows. The host prepares the next while the GPU works on one."""

    def __init__(self, resources: Resources, stream: Any, engine: bytes, sizes: CallSizes, model: Standalone) -> None:
        super().__init__(resources, stream, engine, sizes, model)
        self.idle_slots: deque[Slot] = deque()

    def submit(self, audio: np.ndarray, state: Any, scores: bool) -> Slot:
        """Queue a call without waiting for it. Its slot is to be collected, or handed back to ``idle_slots``."""
        slot = self.idle_slots.popleft() if self.idle_slots else Slot(self._resources, self._largest)
        if slot.results:  # abandoned, and perhaps still in flight
            slot.done.synchronize()
        shapes, wanted = self._shapes(*audio.shape), _RESULTS if scores else _PITCH
        host = {name: np.ndarray(shapes[name], np.float32, slot.buffers[name]) for name in (AUDIO, *wanted)}
        host[AUDIO][...] = audio
        slot.results = [host[name] for name in wanted]
        if shapes != self._current:
            self._set_shapes(shapes)
        self._gpu.copy(self._memory[STATE], state, shapes[STATE], self._stream)
        self._enqueue(host, wanted, state)
        slot.done.record(self._stream)
        return slot

    def collect(self, slot: Slot) -> Step:
        slot.done.synchronize()
        step, slot.results = Step(*map(np.ndarray.copy, slot.results)), []
        self.idle_slots.append(slot)
        return step


class LiveRunner(_Runner):
    """One block of a fixed number of streams. Once ``capture`` has succeeded, a step is one launch of a CUDA graph.

    A graph's addresses are frozen, so a session's state moves into the runner's own memory, and stays there until
    ``release`` or another session's turn.
    """

    def __init__(self, resources: Resources, stream: Any, engine: bytes, sizes: CallSizes, model: Standalone) -> None:
        super().__init__(resources, stream, engine, sizes, model)
        self._host = {name: resources.pinned(self._largest[name]) for name in (AUDIO, *_RESULTS)}
        self._sample_rate = model.description.framing.sample_rate
        self._resident: Any = None
        self._graph: CudaGraph | None = None
        self._enqueue_step = functools.partial(self._enqueue, self._host, _PITCH, self._memory[STATE])

    def run(self, audio: np.ndarray, state: Any, scores: bool) -> Step:
        if state is not self._resident:
            self.release(self._resident)
            self._gpu.copy(self._memory[STATE], state, self._largest[STATE], self._stream)
            self._resident = state
        return self._step(audio, scores, self._graph)

    def release(self, state: Any) -> None:
        """Bring a session's own memory up to date, if its state is here."""
        if state is not None and state is self._resident:
            self._gpu.copy(state, self._memory[STATE], self._largest[STATE], self._stream)
            self._resident = None

    def capture(self) -> str | None:
        """Record the step and check its replay, before any session has run. Returns the reason if that fails."""
        expected = self._trial(None)  # which is also the warm-up that TensorRT needs
        try:
            graph = CudaGraph(self._stream.handle, self._enqueue_step)
            self._resources.graphs.append(graph)
            found = self._trial(graph)
        except (EdgepitchError, self._gpu.error) as error:
            self._context.execute_async_v3(self._stream.handle)  # TensorRT may report the capture's error once more
            self._resources.library.reason()
            return str(error)
        if not all(np.allclose(*pair, rtol=1e-4, atol=1e-4) for pair in zip(found, expected)):
            return "Its replay differs from a plain run."
        self._graph = graph
        return None

    def _trial(self, graph: CudaGraph | None) -> list[np.ndarray]:
        """The results of a few steps from zero state, on audio that differs in each."""
        streams, block = self._largest[AUDIO]
        glide = harmonic_tone(np.geomspace(200, 400, _CHECKED_STEPS * block), self._sample_rate, np.ones(4))
        audio = np.outer(np.linspace(0.2, 0.1, streams), glide)
        self._gpu.zero(self._memory[STATE], self._largest[STATE], self._stream)
        steps = [self._step(part, True, graph) for part in np.split(audio, _CHECKED_STEPS, axis=1)]
        return [np.stack(results) for results in zip(*steps)]

    def _step(self, audio: np.ndarray, scores: bool, graph: CudaGraph | None) -> Step:
        host = self._host
        host[AUDIO][...] = audio
        if graph:
            graph.launch()
        else:
            with self._resources.library.keeping_interrupts():
                self._enqueue_step()
        if scores:
            self._gpu.download(host[SCORES], self._memory[SCORES], self._stream)
        self._stream.synchronize()
        return Step(host[FREQUENCY].copy(), host[CONFIDENCE].copy(), host[SCORES].copy() if scores else None)
