"""The back-end contract over a serialised engine, whether it is new and being verified or comes from the cache."""

from __future__ import annotations

import weakref
from collections import deque
from typing import Iterable, Iterator

import numpy as np

from edgepitch.description import ModelDescription
from edgepitch.runtime.backend import Backend, Session
from edgepitch.runtime.gpu.cuda import open_gpu
from edgepitch.runtime.gpu.tensorrt_library import load_tensorrt
from edgepitch.runtime.gpu.tensorrt_queue import DEPTH, EngineQueue, Slot


class EngineBackend(Backend):
    """A serialised engine, loaded on the GPU for calls of up to ``batch`` new frames."""

    name = "tensorrt"

    def __init__(self, engine: bytes, description: ModelDescription, batch: int) -> None:
        super().__init__(description, batch)
        library, gpu = load_tensorrt(), open_gpu()
        self.hardware = gpu.hardware
        self.queue = EngineQueue(library, gpu, engine, description, batch)
        # Also runs if the back end is dropped, or at exit while CUDA is still up.
        self._release = weakref.finalize(self, self.queue.close)

    def session(self) -> Session:
        return _EngineSession(self)

    def close(self) -> None:
        self._release()


class _EngineSession(Session):
    def __init__(self, backend: EngineBackend) -> None:
        self._backend = backend  # keeps it open
        self._queue = backend.queue
        self._state = self._queue.start()
        weakref.finalize(self, self._queue.idle_states.append, self._state)

    def run(self, features: np.ndarray) -> np.ndarray:
        return self._queue.collect(self._queue.submit(features, self._state))

    def run_all(self, calls: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """While the caller prepares one call or decodes another, the GPU works on those between them."""
        in_flight: deque[Slot] = deque()
        try:
            for features in calls:
                in_flight.append(self._queue.submit(features, self._state))
                if len(in_flight) == DEPTH:
                    yield self._queue.collect(in_flight.popleft())
            while in_flight:
                yield self._queue.collect(in_flight.popleft())
        finally:
            self._queue.idle_slots.extend(in_flight)
