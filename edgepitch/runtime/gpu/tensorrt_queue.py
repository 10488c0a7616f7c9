"""An engine on the GPU, with its memory and the three streams that feed it.

    upload stream     | copy 2 | copy 3 |
    compute stream    | run 1  | run 2  | run 3  |
    download stream            | copy 1 | copy 2 | copy 3 |

Every run goes on the one compute stream, so state passes from call to call in order and never leaves the device.
"""

from __future__ import annotations

from collections import deque
from typing import Any

import numpy as np

from edgepitch.description import FEATURES, SCORES, ModelDescription
from edgepitch.runtime.gpu.cuda import Gpu
from edgepitch.runtime.gpu.profiles import profiles_for
from edgepitch.runtime.gpu.resources import Resources
from edgepitch.runtime.gpu.tensorrt_library import Library

#: Calls in flight for one recording: one for each stream.
DEPTH = 3


class Slot:
    """The memory and events that carry one call through the streams."""

    def __init__(self, queue: EngineQueue, gpu: Gpu, features: tuple[int, ...], scores: tuple[int, ...]) -> None:
        queue.holder(self)
        self.host_features, self.features = queue.pinned(features), queue.allocate(features)
        self.host_scores, self.scores = queue.pinned(scores), queue.allocate(scores)
        self.uploaded, self.computed, self.downloaded = gpu.event(), gpu.event(), gpu.event()
        #: The length of the call that it carries; 0 once that has been collected.
        self.frames = 0


class State:
    """One recording's state, twice: a run may not write where it reads, so the two change places after each."""

    def __init__(self, queue: EngineQueue, shapes: tuple[tuple[int, ...], ...]) -> None:
        self.current, self.next = ([queue.allocate(shape) for shape in shapes] for _ in range(2))


class _Streams:
    def __init__(self, queue: EngineQueue) -> None:
        queue.holder(self)
        self.upload, self.compute, self.download = queue.stream(), queue.stream(), queue.stream()


class EngineQueue(Resources):
    """Slots and states are pooled, so memory is allocated only when more are in use at once than ever before."""

    def __init__(self, library: Library, gpu: Gpu, engine: bytes, description: ModelDescription, batch: int) -> None:
        super().__init__(library, gpu)
        self._description = description
        self._profiles = profiles_for(description.context, batch)
        self._state_names = description.input_names[1:] + description.output_names[1:]
        self._lengths = [0] * len(self._profiles)
        # Appending to a deque needs no lock, so the garbage collector can hand these back from any thread.
        self.idle_slots: deque[Slot] = deque()
        self.idle_states: deque[State] = deque()
        try:
            with library.keeping_interrupts(), gpu:
                self._on = _Streams(self)
                self._load(engine)
                self.idle_slots.extend(self._new_slot() for _ in range(DEPTH))
                self.idle_states.append(State(self, description.state))
        except BaseException:
            self.close()
            raise

    def start(self) -> State:
        """Zero state for a new recording, to be handed back to ``idle_states``."""
        with self.gpu:
            self.check_open()
            state = self.idle_states.pop() if self.idle_states else State(self, self._description.state)
            for memory, shape in zip(state.current, self._description.state):
                self.gpu.zero(memory, shape, self._on.compute)
            return state

    def submit(self, features: np.ndarray, state: State) -> Slot:
        """Queue a call without waiting for it. Its slot is to be collected, or handed back to ``idle_slots``."""
        frames, profile = len(features), self._profile_of(features)
        with self.library.keeping_interrupts(), self.gpu:
            self.check_open()
            slot = self.idle_slots.popleft() if self.idle_slots else self._new_slot()
            if slot.frames:  # abandoned, and perhaps still in flight
                slot.downloaded.synchronize()
            slot.frames = frames
            slot.host_features[:frames] = features
            self._enqueue(profile, slot, state)
            return slot

    def collect(self, slot: Slot) -> np.ndarray:
        with self.gpu:
            self.check_open()
            slot.downloaded.synchronize()
            scores = slot.host_scores[: slot.frames].copy()
        slot.frames = 0
        self.idle_slots.append(slot)
        return scores

    def _load(self, engine: bytes) -> None:
        # A copy for each profile: on 8.5, contexts that take turns on one engine are reported to give wrong numbers
        # with no error (NVIDIA/TensorRT#2648).
        for profile in range(len(self._profiles)):
            self.load(engine)
            if profile:  # an engine's first context starts on the first profile
                self.require(self._select(profile), "select a profile")
        self._check_tensors()

    def _select(self, profile: int) -> bool:
        try:
            self._contexts[profile].set_optimization_profile_async(profile, self._on.compute.handle)
        except RuntimeError:  # where the other calls return False
            return False
        return True

    def _check_tensors(self) -> None:
        description, frames = self._description, self._profiles[-1].longest
        self._set_length(len(self._profiles) - 1, frames)
        shapes = dict(zip([FEATURES, SCORES, *self._state_names], [*self._shapes(frames), *description.state * 2]))
        self.check_tensors(shapes)

    def _shapes(self, frames: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return (frames, *self._description.front_end.shape), (frames, self._description.score_width)

    def _new_slot(self) -> Slot:
        return Slot(self, self.gpu, *self._shapes(self._profiles[-1].longest))

    def _profile_of(self, features: np.ndarray) -> int:
        if features.shape[1:] == self._description.front_end.shape:
            for index, profile in enumerate(self._profiles):
                if profile.shortest <= len(features) <= profile.longest:
                    return index
        raise ValueError(f"features of shape {features.shape} fit none of {self._profiles}")

    def _set_length(self, profile: int, frames: int) -> None:
        if self._lengths[profile] != frames:
            self.require(self._contexts[profile].set_input_shape(FEATURES, self._shapes(frames)[0]), "set a shape")
            self._lengths[profile] = frames

    def _enqueue(self, profile: int, slot: Slot, state: State) -> None:
        # A live frame has nothing to overlap with, and is back sooner without changing streams.
        is_live = slot.frames <= self._profiles[0].longest
        upload, download = (self._on.compute, self._on.compute) if is_live else (self._on.upload, self._on.download)
        self.gpu.upload(slot.features, slot.host_features[: slot.frames], upload)
        _hand_over(upload, slot.uploaded, self._on.compute)
        self._launch(profile, slot, state)
        _hand_over(self._on.compute, slot.computed, download)
        self.gpu.download(slot.host_scores[: slot.frames], slot.scores, download)
        slot.downloaded.record(download)

    def _launch(self, profile: int, slot: Slot, state: State) -> None:
        self._set_length(profile, slot.frames)
        names = (FEATURES, SCORES, *self._state_names)
        for name, memory in zip(names, (slot.features, slot.scores, *state.current, *state.next)):
            self.require(self._contexts[profile].set_tensor_address(name, int(memory)), "set an address")
        self.require(self._contexts[profile].execute_async_v3(self._on.compute.handle), "run the engine")
        state.current, state.next = state.next, state.current


def _hand_over(source: Any, event: Any, destination: Any) -> None:
    """Make one stream's later work wait for what another has queued so far."""
    if source is not destination:
        event.record(source)
        destination.wait_for_event(event)
