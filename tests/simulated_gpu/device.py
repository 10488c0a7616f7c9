"""The device itself: contexts, memory, and streams that put off their work for as long as they may."""

from __future__ import annotations

import json
import os
import threading
from collections import Counter, deque
from dataclasses import dataclass

import numpy as np

VARIABLE = "SIMULATED_GPU"
_current = None


@dataclass(frozen=True)
class Settings:
    version: str
    name: str = "Orin"
    sm_count: int = 8
    #: One of: no-driver, crash, killed, build-memory, ignores-pins, cannot-obey, no-int8,
    #: hides-types, weak-typing-only, preview-fails, fp32-only, no-profile, no-graphs, no-capture, wrong-replay,
    #: no-standalone.
    fault: str = ""
    #: ``[call, signal number]``: the signal arrives during that call of TensorRT's, which then logs. It goes to the
    #: process that makes the call, as Ctrl-C goes to every process of a command.
    interrupt: tuple = ()


def current():
    global _current
    if _current is None:
        _current = Device(Settings(**json.loads(os.environ[VARIABLE])))
    return _current


class Device:
    def __init__(self, settings):
        self.settings = settings
        self.misuses = []
        #: Objects by kind: those alive now, and all ever made.
        self.alive, self.created = Counter(), Counter()
        #: Each ("upload" | "download" | "run" | "graph", stream handle, bytes, profile or nodes), in the order queued.
        self.trace = []
        #: The settings of each build that was tried.
        self.builds = []
        self.blocks, self.pinned, self.queues, self.graphs = {}, {}, {}, {}
        self.memory_left = 1 << 32
        self._next_address = 1 << 32
        self._pushes = Counter()

    def note_misuse(self, message):
        self.misuses.append(message)

    def misuse(self, message):
        self.note_misuse(message)
        raise AssertionError(message)

    def push(self):
        if any(count and thread != threading.get_ident() for thread, count in list(self._pushes.items())):
            self.misuse("two threads are using the device at once")
        self._pushes[threading.get_ident()] += 1

    def pop(self):
        self.need_context("pop")
        self._pushes[threading.get_ident()] -= 1

    def has_context(self):
        return bool(self._pushes[threading.get_ident()])

    def need_context(self, action):
        if not self.has_context():
            self.misuse(f"{action}: no context is current in this thread")

    def born(self, kind):
        self.need_context(f"creating a {kind}")
        self.alive[kind] += 1
        self.created[kind] += 1

    def died(self, kind):
        """Called by destructors, which cannot raise."""
        self.alive[kind] -= 1
        if not self.has_context():
            self.note_misuse(f"a {kind} was destroyed with no context current")

    def allocate(self, size):
        address, self._next_address = self._next_address, self._next_address + (size // 256 + 2) * 256
        self.blocks[address] = np.full(size, 0xFF, np.uint8)  # NaN, as float32
        return address

    def memory(self, address, size):
        for start, block in self.blocks.items():
            if start <= address <= start + len(block) - size:
                self.frozen(lambda start=start: start in self.blocks)
                return block[address - start :][:size]
        self.misuse(f"{size} bytes at {address:#x} are not within a live allocation")

    def _captures(self):
        """Those of this thread. They are thread-local, so another's calls cannot spoil them."""
        captures = (queue.capture for queue in self.queues.values())
        return [capture for capture in captures if capture and capture.thread == threading.get_ident()]

    def is_capturing(self, stream_handle):
        return bool(self.queues[stream_handle].capture)

    def spoil_capture(self, stream_handle=None):
        """For a call that waits, allocates or frees. Returns whether there was a capture to spoil."""
        captures = self._captures()
        for capture in captures:
            capture.spoilt = True
        return bool(captures)

    def frozen(self, is_intact):
        """Something that any graph now being captured will need to find as it is."""
        for capture in self._captures():
            capture.needs.append(is_intact)

    def enqueue(self, stream_handle, operation):
        self.queues[stream_handle].add(operation)

    def need_idle(self, action):
        if self.pending():
            self.misuse(f"{action} while work is queued")

    def pending(self):
        return sum(len(queue.work) for queue in self.queues.values())

    def leaks(self):
        return dict(+self.alive)

    def check_clean(self):
        assert not self.misuses, self.misuses
        assert not self.leaks(), f"leaked: {self.leaks()}"
        assert not +self._pushes, "a context was left pushed, for which pycuda aborts the process"


class Capture:
    """Work that is recorded, and not carried out."""

    def __init__(self):
        self.work, self.needs, self.spoilt, self.thread = [], [], False, threading.get_ident()


class Queue:
    """One stream's work."""

    def __init__(self, is_blocking=False):
        self.is_blocking, self.capture = is_blocking, None
        self.work = deque()
        self.queued = 0

    def add(self, operation):
        if self.capture:
            return self.capture.work.append(operation)
        self.work.append(operation)
        self.queued += 1

    def finish(self, count):
        """Carry out the first ``count`` operations ever queued, and no more."""
        while self.queued - len(self.work) < count:
            self.work.popleft()()
