"""An engine on the GPU, with the memory and the three streams that feed it.

    upload stream     | copy 2 | copy 3 |
    compute stream    | run 1  | run 2  | run 3  |
    download stream            | copy 1 | copy 2 | copy 3 |

Every run goes on the one compute stream, so a state passes in order from call to call and from engine to engine, and
never leaves the device. A live call has nothing to overlap with, and is back sooner on that stream alone.

Every method here belongs inside ``with gpu:``.
"""

from __future__ import annotations

import itertools
from collections import deque
from typing import Any, Iterator, Mapping, NamedTuple, Sequence

import numpy as np

from edgepitch.backends.tensorrt.cuda_graph import CudaGraph
from edgepitch.backends.tensorrt.resources import Resources
from edgepitch.errors import EdgepitchError
from edgepitch.inference.profiles import Profile
from edgepitch.inference.runner import Outputs, Rows
from edgepitch.model_files.signatures import Shape, Signature

_CHECKED_STEPS = 3


class Streams:
    def __init__(self, resources: Resources) -> None:
        resources.holder(self)
        self.upload, self.compute, self.download = resources.stream(), resources.stream(), resources.stream()


class State:
    """A session's state, twice, since a run may not write where it reads."""

    def __init__(self, resources: Resources, shapes: Mapping[str, Shape]) -> None:
        self.shapes = shapes
        self.current, self.next = ({name: resources.allocate(shapes[name]) for name in shapes} for _ in range(2))
        #: The context that has a newer copy, if any.
        self.lent_to: FixedContext | None = None


class Slot:
    """The memory and events that carry one call through the streams."""

    def __init__(self, resources: Resources, shapes: Mapping[str, Shape]) -> None:
        resources.holder(self)
        self.host = {name: resources.pinned(shape) for name, shape in shapes.items()}
        self.device = {name: resources.allocate(shape) for name, shape in shapes.items()}
        self.uploaded, self.computed, self.downloaded = (resources.gpu.event() for _ in range(3))
        #: Where the outputs of its call arrive. Empty once they have been collected.
        self.outputs: Outputs = {}


class Request(NamedTuple):
    """A call, with the free sizes that it has once its absent rows are filled in."""

    new: np.ndarray
    rows: Rows
    sizes: Shape
    outputs: Sequence[str]


class Context:
    """Takes calls of any size that its profile holds. Slots are pooled, so few calls allocate anything."""

    def __init__(
        self, resources: Resources, on: Streams, engine: bytes, signature: Signature, profile: Profile
    ) -> None:
        resources.holder(self)
        self._resources, self._gpu, self._on, self._signature = resources, resources.gpu, on, signature
        self._context = resources.load(engine)
        self._free = [name for name, (least, most) in profile.input_ranges(signature).items() if least != most]
        self._set_sizes(profile.greatest)
        next_states = {after: self._shapes[before] for before, after in signature.states.items()}
        resources.check_tensors({**self._shapes, **next_states})
        self._largest = {name: shape for name, shape in self._shapes.items() if name not in signature.states}
        # Appending to a deque needs no lock, so an abandoned call's slot can come back from any thread.
        self.idle_slots: deque[Slot] = deque()

    def run(self, request: Request, state: State) -> Outputs:
        """One call, on one stream."""
        return self.collect(self.submit(request, state, overlapped=False), request.rows)

    def submit(self, request: Request, state: State, *, overlapped: bool = True) -> Slot:
        """Queue a call without waiting for it. Its slot is to be collected, or handed back to ``idle_slots``."""
        slot = self.idle_slots.popleft() if self.idle_slots else Slot(self._resources, self._largest)
        if slot.outputs:  # abandoned, and perhaps still in flight
            slot.downloaded.synchronize()
        if request.sizes != self._sizes:
            self._set_sizes(request.sizes)
        host, *outputs = (self._view(slot, name) for name in (self._signature.input, *request.outputs))
        host[... if request.rows is None else request.rows] = request.new
        slot.outputs = dict(zip(request.outputs, outputs))
        compute = self._on.compute
        upload, download = (self._on.upload, self._on.download) if overlapped else (compute, compute)
        self._gpu.upload(slot.device[self._signature.input], host, upload)
        _hand_over(upload, slot.uploaded, compute)
        self._set_addresses(slot, reclaimed(state))
        self._execute()
        if request.rows is None:
            state.current, state.next = state.next, state.current
        else:
            self._copy(state.current, state.next, state.shapes, request.rows)
        _hand_over(compute, slot.computed, download)
        for name, output in slot.outputs.items():
            self._gpu.download(output, slot.device[name], download)
        slot.downloaded.record(download)
        return slot

    def collect(self, slot: Slot, rows: Rows) -> Outputs:
        slot.downloaded.synchronize()
        outputs, slot.outputs = _copied(slot.outputs, rows), {}
        self.idle_slots.append(slot)
        return outputs

    def _view(self, slot: Slot, name: str) -> np.ndarray:
        return np.ndarray(self._shapes[name], np.float32, slot.host[name])

    def _set_sizes(self, sizes: Shape) -> None:
        shapes = {**self._signature.input_shapes(*sizes), **self._signature.result_shapes(*sizes)}
        for name in self._free:
            self._resources.require(self._context.set_input_shape(name, shapes[name]), "set a shape")
        self._sizes, self._shapes = sizes, shapes

    def _set_addresses(self, slot: Slot, state: State) -> None:
        next_states = zip(self._signature.states.values(), state.next.values())
        for name, memory in (*slot.device.items(), *state.current.items(), *next_states):
            self._resources.require(self._context.set_tensor_address(name, int(memory)), "set an address")

    def _execute(self) -> None:
        self._resources.require(self._context.execute_async_v3(self._on.compute.handle), "run the engine")

    def _copy(self, to: Mapping[str, Any], source: Mapping[str, Any], shapes: Mapping[str, Shape], rows: Rows) -> None:
        for name, shape in shapes.items():
            for offset, part in [(0, shape)] if rows is None else _stretches(rows, shape[1]):
                self._gpu.copy(int(to[name]) + offset, int(source[name]) + offset, part, self._on.compute)


class FixedContext(Context):
    """Takes calls of one size. Once ``capture`` has succeeded, each is one launch of a CUDA graph.

    A graph's addresses are frozen, so a session lends its state to the context's own memory, where it stays until it
    is needed elsewhere.
    """

    def __init__(
        self, resources: Resources, on: Streams, engine: bytes, signature: Signature, profile: Profile
    ) -> None:
        super().__init__(resources, on, engine, signature, profile)
        self._slot = Slot(resources, self._largest)
        self._own = State(resources, {name: self._shapes[name] for name in signature.states})
        self._set_addresses(self._slot, self._own)
        self._lender: State | None = None
        self._graph: CudaGraph | None = None

    def run(self, request: Request, state: State) -> Outputs:
        if request.rows is not None or state is not self._lender:
            self.give_back()
            self._copy(self._own.current, reclaimed(state).current, state.shapes, None)
        if request.rows is None:
            self._lender, state.lent_to = state, self
        outputs = self._step(request, self._graph)
        if request.rows is not None:
            self._copy(state.current, self._own.current, state.shapes, request.rows)
        return outputs

    def give_back(self) -> None:
        """Bring the lender's own memory up to date."""
        if self._lender:
            self._copy(self._lender.current, self._own.current, self._lender.shapes, None)
            self._lender.lent_to = None
            self._lender = None

    def capture(self) -> str | None:
        """Record the step and check its replay, before any session has run. Returns the reason if that fails."""
        expected = self._trial(None)  # which is also the warm-up that TensorRT needs
        try:
            graph = CudaGraph(self._on.compute.handle, self._enqueue)
            self._resources.graphs.append(graph)
            found = self._trial(graph)
        except (EdgepitchError, self._gpu.error) as error:
            self._context.execute_async_v3(self._on.compute.handle)  # it may report the capture's error once more
            self._resources.library.reason()
            return str(error)
        if not all(np.allclose(*pair, rtol=1e-4, atol=1e-4, equal_nan=True) for pair in zip(found, expected)):
            return "Its replay differs from a plain run."
        self._graph = graph
        return None

    def _trial(self, graph: CudaGraph | None) -> list[np.ndarray]:
        """The outputs of a few steps from zero state, on an input that differs in each."""
        for name, memory in self._own.current.items():
            self._gpu.zero(memory, self._shapes[name], self._on.compute)
        inputs = np.random.default_rng(0).uniform(0, 0.2, (_CHECKED_STEPS, *self._shapes[self._signature.input]))
        requests = (Request(new, None, self._sizes, self._signature.outputs(scores=True)) for new in inputs)
        return [output for request in requests for output in self._step(request, graph).values()]

    def _enqueue(self) -> None:
        slot, compute = self._slot, self._on.compute
        self._gpu.upload(slot.device[self._signature.input], slot.host[self._signature.input], compute)
        self._execute()
        self._copy(self._own.current, self._own.next, self._own.shapes, None)
        for name in self._signature.results:
            self._gpu.download(slot.host[name], slot.device[name], compute)

    def _step(self, request: Request, graph: CudaGraph | None) -> Outputs:
        host, (new, rows, _, outputs) = self._slot.host, request
        host[self._signature.input][... if rows is None else rows] = new
        if graph:
            graph.launch()
        else:
            with self._resources.library.keeping_interrupts():
                self._enqueue()
        for name in outputs[len(self._signature.results) :]:
            self._gpu.download(host[name], self._slot.device[name], self._on.compute)
        self._on.compute.synchronize()
        return {name: host[name].copy() if rows is None else host[name][rows] for name in outputs}


def reclaimed(state: State) -> State:
    """A state whose own memory is up to date."""
    if state.lent_to:
        state.lent_to.give_back()
    return state


def _copied(outputs: Outputs, rows: Rows) -> Outputs:
    return {name: output.copy() if rows is None else output[rows] for name, output in outputs.items()}


def _stretches(rows: Sequence[int], width: int) -> Iterator[tuple[int, Shape]]:
    """The offset in bytes and the shape of each run of neighbouring rows."""
    for _, run in itertools.groupby(enumerate(rows), lambda pair: pair[1] - pair[0]):
        (_, first), *others = run
        yield 4 * first * width, (1 + len(others), width)


def _hand_over(source: Any, event: Any, destination: Any) -> None:
    """Make one stream's later work wait for what another has queued so far."""
    if source is not destination:
        event.record(source)
        destination.wait_for_event(event)
