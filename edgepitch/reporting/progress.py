"""Showing the progress of long work, on standard error."""

from __future__ import annotations

import sys
import time
from typing import Any, Iterator, Sequence, TypeVar

Item = TypeVar("Item")

#: Work that ends sooner than this leaves nothing in a log.
PATIENCE_SECONDS = 10.0


def progress(items: Sequence[Item], activity: str) -> Iterator[Item]:
    """The items, with a bar on a terminal. It has no thread, which would disturb a measurement."""
    if not (sys.stderr and sys.stderr.isatty()):
        yield from items
        return
    from rich.console import Console
    from rich.progress import track

    yield from track(items, activity, auto_refresh=False, console=Console(stderr=True), transient=True)


class Stages:
    """Names the stage that long work has reached: by a spinner on a terminal, and by a line each in a log."""

    def __enter__(self) -> Stages:
        self._start = time.monotonic()
        self._display: Any = None
        if sys.stderr and sys.stderr.isatty():
            from rich.console import Console
            from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

            columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
            self._display = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
            self._task = self._display.add_task("")
            self._display.start()
        return self

    def begin(self, stage: str) -> None:
        """Say what is being done from now on."""
        if self._display:
            self._display.update(self._task, description=stage, refresh=True)
        elif sys.stderr and (seconds := time.monotonic() - self._start) >= PATIENCE_SECONDS:
            print(f"[{seconds:3.0f} s] {stage}", file=sys.stderr, flush=True)

    def __exit__(self, *_: object) -> None:
        if self._display:
            self._display.stop()
