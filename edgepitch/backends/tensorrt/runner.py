"""A graph on TensorRT: an engine for each profile, and sessions that share them."""

from __future__ import annotations

import warnings
import weakref
from collections import defaultdict, deque
from pathlib import Path
from typing import Iterable, Iterator, Sequence

import numpy as np

from edgepitch.backends.plans import plan_for
from edgepitch.backends.tensorrt.building import Attempts, obtain_engine
from edgepitch.backends.tensorrt.cache import Engine
from edgepitch.backends.tensorrt.contexts import Context, FixedContext, Request, Slot, State, Streams, reclaimed
from edgepitch.backends.tensorrt.cuda import open_gpu
from edgepitch.backends.tensorrt.library import load_tensorrt
from edgepitch.backends.tensorrt.resources import Resources
from edgepitch.errors import EdgepitchWarning
from edgepitch.inference.profiles import Profile
from edgepitch.inference.runner import Outputs, Rows, Runner, Session
from edgepitch.model_files.names import sibling
from edgepitch.model_files.signatures import STATE, Plain, read_signature

#: Calls in flight for one session: one for each of the three streams.
DEPTH = 3


class TensorRTRunner(Runner):
    """Engines come from the cache, or are built and verified when first needed."""

    name, shares_a_file = "tensorrt", False

    def __init__(
        self, path: Path, threads: int | None = None, *, device: str = "auto", attempts: Attempts | None = None
    ) -> None:
        self.signature, self._path, self._model = read_signature(path), path, path.read_bytes()
        dispensable = not isinstance(self.signature, Plain) and sibling(path, self.signature.description.precision)
        self._attempts = attempts or (Attempts.UNTRIED if dispensable else Attempts.MISSING)
        self._workspace_mib = plan_for(device).workspace_mib
        self.resources = Resources(load_tensorrt(), open_gpu())
        self.hardware = self.resources.gpu.hardware
        self.engines: dict[Profile, Engine] = {}
        self.contexts: dict[Profile, Context] = {}
        #: By their number of streams. The garbage collector may hand one back from any thread.
        self.idle_states: dict[int, deque[State]] = defaultdict(deque)
        # Also runs if this is dropped, or at exit while CUDA is still up.
        self._release = weakref.finalize(self, self.resources.close)
        with self.resources.gpu:
            self.streams = Streams(self.resources)

    def load(self, profiles: Sequence[Profile]) -> None:
        self.resources.check_open()
        for profile in profiles:
            if profile not in self.contexts:
                source = self._path, self._model, self.signature.description
                self.engines[profile], serialised = obtain_engine(*source, profile, self._workspace_mib, self._attempts)
                self.add_engine(profile, serialised, capture=True)

    def add_engine(self, profile: Profile, serialised: bytes, *, capture: bool = False) -> None:
        """With ``capture``, an engine of fixed sizes becomes a CUDA graph, or warns that it could not."""
        resources, kind = self.resources, FixedContext if profile.is_fixed else Context
        with resources.library.keeping_interrupts(), resources.gpu:
            resources.check_open()
            context = kind(resources, self.streams, serialised, self.signature, profile)
            fault = context.capture() if capture and isinstance(context, FixedContext) else None
            self.contexts[profile] = context
        if fault:
            warnings.warn(
                f"The live step cannot be replayed as a CUDA graph, so its kernels are launched one by one. That gives "
                f"the same pitch, more slowly. {fault}",
                EdgepitchWarning,
                stacklevel=2,
            )

    def session(self, profiles: Sequence[Profile], streams: int = 1, *, scores: bool = False) -> Session:
        return _EngineSession(self, profiles, streams, scores)

    def close(self) -> None:
        self._release()


class _EngineSession(Session):
    def __init__(self, runner: TensorRTRunner, profiles: Sequence[Profile], streams: int, scores: bool) -> None:
        self._runner = runner  # keeps it open
        self._resources, self._gpu, self._signature = runner.resources, runner.resources.gpu, runner.signature
        self._contexts = {profile: runner.contexts[profile] for profile in profiles}
        self._streams, self._outputs = streams, runner.signature.outputs(scores)
        self._routes: dict[tuple[int, ...], tuple[Context, tuple[int, ...]]] = {}
        shapes, idle = runner.signature.state_shapes(streams), runner.idle_states[streams]
        with self._gpu:
            self._resources.check_open()
            self._state = reclaimed(idle.pop()) if idle else State(self._resources, shapes)
            for name, memory in self._state.current.items():
                self._gpu.zero(memory, shapes[name], runner.streams.compute)
        weakref.finalize(self, idle.append, self._state)

    def run(self, new: np.ndarray, rows: Rows = None) -> Outputs:
        context, request = self._routed(new, rows)
        if isinstance(context, FixedContext):  # a replay logs nothing, and guarding it would cost as much again
            with self._gpu:
                self._resources.check_open()
                return context.run(request, self._state)
        with self._resources.library.keeping_interrupts(), self._gpu:
            self._resources.check_open()
            return context.run(request, self._state)

    def run_all(self, calls: Iterable[np.ndarray], rows: Rows = None) -> Iterator[Outputs]:
        (first, context), *others = self._contexts.items()
        return super().run_all(calls, rows) if others or first.is_fixed else self._overlapped(context, calls, rows)

    def reset(self, row: int) -> None:
        size = self._state.shapes[STATE][1]
        with self._gpu:
            self._resources.check_open()
            address = int(reclaimed(self._state).current[STATE]) + 4 * size * range(self._streams)[row]
            self._gpu.zero(address, (size,), self._runner.streams.compute)

    def _overlapped(self, context: Context, calls: Iterable[np.ndarray], rows: Rows) -> Iterator[Outputs]:
        """While the caller prepares one call or decodes another, the GPU works on those between them."""
        in_flight: deque[Slot] = deque()

        def collect() -> Outputs:
            with self._gpu:
                self._resources.check_open()
                return context.collect(in_flight.popleft(), rows)

        try:
            for new in calls:
                with self._resources.library.keeping_interrupts(), self._gpu:
                    self._resources.check_open()
                    in_flight.append(context.submit(self._routed(new, rows)[1], self._state))
                if len(in_flight) == DEPTH:
                    yield collect()
            while in_flight:
                yield collect()
        finally:
            getattr(context, "idle_slots", []).extend(in_flight)  # which a closed context no longer has

    def _routed(self, new: np.ndarray, rows: Rows) -> tuple[Context, Request]:
        """Memory is sized from the profiles, so a call that none of them holds must never reach the device."""
        shape = new.shape if rows is None else (self._streams, *new.shape[1:])
        if shape not in self._routes:
            sizes = shape[: len(self._signature.free_sizes)]
            context = next((context for profile, context in self._contexts.items() if profile.holds(sizes)), None)
            if context is None or not self._signature.holds(shape, self._streams):
                raise ValueError(f"a call of shape {new.shape} fits no engine of this session")
            self._routes[shape] = context, sizes
        context, sizes = self._routes[shape]
        return context, Request(new, rows, sizes, self._outputs)
