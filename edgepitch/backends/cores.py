"""How many threads to use."""

from __future__ import annotations

import numbers
import os

from edgepitch.errors import EdgepitchError

MAX_THREADS = 1024


def thread_count(threads: int | None = None) -> int:
    """The number asked for; for ``None``, the cores that this process may run on."""
    if threads is None:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if not (isinstance(threads, numbers.Integral) and 1 <= threads <= MAX_THREADS):
        raise EdgepitchError(f"threads is {threads!r}. Give 1 to {MAX_THREADS}, or leave it out to use every core.")
    return int(threads)
