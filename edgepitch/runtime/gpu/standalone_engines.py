"""A standalone file on TensorRT: the engines that it has loaded, and sessions that share them."""

from __future__ import annotations

import warnings
import weakref
from collections import defaultdict, deque
from pathlib import Path
from typing import Any, Callable, Iterable, Iterator

import numpy as np

from edgepitch.errors import EdgepitchWarning
from edgepitch.runtime.gpu.cuda import open_gpu
from edgepitch.runtime.gpu.profiles import CallSizes
from edgepitch.runtime.gpu.resources import Resources
from edgepitch.runtime.gpu.standalone_runners import CallRunner, LiveRunner, Slot
from edgepitch.runtime.gpu.tensorrt_library import load_tensorrt
from edgepitch.runtime.model_file import read_description
from edgepitch.runtime.standalone import Standalone, Step, StreamSession, read_state_size

#: Calls in flight for one session: the GPU works on one while the host reads the audio of the next.
DEPTH = 2


class StandaloneEngines(Standalone):
    """Loads each engine when it is first needed. ``obtain`` gives the serialised engine for some sizes of call."""

    def __init__(self, path: Path, batch: int, obtain: Callable[[CallSizes], bytes], *, graphs: bool = True) -> None:
        super().__init__(read_description(path), read_state_size(path), batch)
        self._graphs = graphs
        self._obtain, self.resources = obtain, Resources(load_tensorrt(), open_gpu())
        # Appending to a deque needs no lock, so the garbage collector can hand these back from any thread.
        self.idle_states: dict[int, deque[Any]] = defaultdict(deque)
        self._loaded: dict[CallSizes, Any] = {}
        # Also runs if this is dropped, or at exit while CUDA is still up.
        self._release = weakref.finalize(self, self.resources.close)
        with self.resources.gpu:
            self.held = _Held(self.resources, self.state_size)

    def load(self, sizes: CallSizes) -> Any:
        """The runner of an engine. A static one is captured as a CUDA graph, or warns that it could not be."""
        if sizes in self._loaded:
            return self._loaded[sizes]
        engine, resources, fault = self._obtain(sizes), self.resources, None  # a build must not hold the GPU's lock
        with resources.library.keeping_interrupts(), resources.gpu:
            resources.check_open()
            if sizes not in self._loaded:
                kind = LiveRunner if sizes.is_static else CallRunner
                runner = kind(resources, self.held.stream, engine, sizes, self)
                fault = runner.capture() if self._graphs and isinstance(runner, LiveRunner) else None
                self._loaded[sizes] = runner
        if fault:
            warnings.warn(
                f"The live step cannot be replayed as a CUDA graph, so its kernels are launched one by one. That gives "
                f"the same pitch, more slowly. {fault}",
                EdgepitchWarning,
                stacklevel=2,
            )
        return self._loaded[sizes]

    def session(self, streams: int, *, scores: bool = False, sizes: Iterable[CallSizes] = ()) -> StreamSession:
        """Each call takes the first engine of ``sizes`` that holds it. By default there is only the live step's."""
        chosen = [*sizes] or [CallSizes.live(self.description, streams)]
        return _EngineStreams(self, streams, scores, {each: self.load(each) for each in chosen})

    def close(self) -> None:
        self._release()


class _Held:
    """The one stream, and pinned memory for one stream's state."""

    def __init__(self, resources: Resources, state_size: int) -> None:
        resources.holder(self)
        self.stream, self.row = resources.stream(), resources.pinned((state_size,))


class _EngineStreams(StreamSession):
    def __init__(self, engines: StandaloneEngines, streams: int, scores: bool, runners: dict[CallSizes, Any]) -> None:
        self._engines = engines  # keeps it open
        self._resources, self._gpu, self._held = engines.resources, engines.resources.gpu, engines.held
        self._scores, self._shape = scores, (streams, engines.state_size)
        self._block = (streams, engines.timing.block)
        self._live: LiveRunner | None = runners.pop(CallSizes.live(engines.description, streams), None)
        self._others: dict[CallSizes, CallRunner] = runners
        idle = engines.idle_states[streams]
        with self._gpu:
            self._resources.check_open()
            self._state = idle.pop() if idle else _State(self._resources.allocate(self._shape))
            self._gpu.zero(self._own_state(), self._shape, self._held.stream)
        weakref.finalize(self, idle.append, self._state)

    def run(self, audio: np.ndarray) -> Step:
        if self._live is None or audio.shape != self._block:
            return self._collect(*self._submit(audio))
        with self._gpu:
            self._resources.check_open()
            self._state.runner = self._live
            return self._live.run(audio, self._state.memory, self._scores)

    def run_all(self, calls: Iterable[np.ndarray]) -> Iterator[Step]:
        return map(self.run, calls) if self._live else self._overlapped(calls)

    def state(self, stream: int) -> np.ndarray:
        with self._gpu:
            self._resources.check_open()
            self._gpu.download(self._held.row, self._address(stream), self._held.stream)
            self._held.stream.synchronize()
            return self._held.row.copy()

    def set_state(self, stream: int, state: np.ndarray) -> None:
        with self._gpu:
            self._resources.check_open()
            self._held.row[:] = state
            self._gpu.upload(self._address(stream), self._held.row, self._held.stream)
            self._held.stream.synchronize()

    def _overlapped(self, calls: Iterable[np.ndarray]) -> Iterator[Step]:
        in_flight: deque[tuple[CallRunner, Slot]] = deque()
        try:
            for audio in calls:
                in_flight.append(self._submit(audio))
                if len(in_flight) == DEPTH:
                    yield self._collect(*in_flight.popleft())
            while in_flight:
                yield self._collect(*in_flight.popleft())
        finally:
            for runner, slot in in_flight:
                getattr(runner, "idle_slots", []).append(slot)  # which a closed runner no longer has

    def _submit(self, audio: np.ndarray) -> tuple[CallRunner, Slot]:
        (streams, samples), block = audio.shape, self._block[1]
        runner = next((runner for sizes, runner in self._others.items() if 0 < samples <= sizes.longest), None)
        if runner is None or streams != self._shape[0] or samples % block:
            raise ValueError(f"audio of shape {audio.shape} fits no engine of this session")
        with self._resources.library.keeping_interrupts(), self._gpu:
            self._resources.check_open()
            return runner, runner.submit(audio, self._own_state(), self._scores)

    def _collect(self, runner: CallRunner, slot: Slot) -> Step:
        with self._gpu:
            self._resources.check_open()
            return runner.collect(slot)

    def _own_state(self) -> Any:
        """The session's memory, with its state in it."""
        if self._state.runner:
            self._state.runner.release(self._state.memory)
        return self._state.memory

    def _address(self, stream: int) -> int:
        return int(self._own_state()) + 4 * self._shape[1] * range(self._shape[0])[stream]


class _State:
    """A session's memory for its state, and the runner that may have a newer copy. It outlives the session."""

    def __init__(self, memory: Any) -> None:
        self.memory = memory
        self.runner: LiveRunner | None = None
