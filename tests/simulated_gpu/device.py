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
    #: hides-types, weak-typing-only, preview-fails, fp32-only, no-profile.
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
        #: Each ("upload" | "download" | "run", stream handle, bytes or profile), in the order queued.
        self.trace = []
        #: The settings of each build that was tried.
        self.builds = []
        self.blocks, self.pinned, self.queues = {}, {}, {}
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
        if address % 256 or address not in self.blocks:
            self.misuse(f"{address:#x} is not an aligned, live allocation")
        if size > len(self.blocks[address]):
            self.misuse(f"{size} bytes do not fit an allocation of {len(self.blocks[address])}")
        return self.blocks[address][:size]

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


class Queue:
    """One stream's work."""

    def __init__(self):
        self.work = deque()
        self.queued = 0

    def add(self, operation):
        self.work.append(operation)
        self.queued += 1

    def finish(self, count):
        """Carry out the first ``count`` operations ever queued, and no more."""
        while self.queued - len(self.work) < count:
            self.work.popleft()()
