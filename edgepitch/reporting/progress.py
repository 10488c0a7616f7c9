"""Showing a long measurement's progress on a terminal, without a thread that would disturb its timing."""

from __future__ import annotations

import sys
from typing import Iterator, Sequence, TypeVar

Item = TypeVar("Item")


def progress(items: Sequence[Item], activity: str) -> Iterator[Item]:
    if not (sys.stderr and sys.stderr.isatty()):
        yield from items
        return
    from rich.console import Console
    from rich.progress import track

    yield from track(items, activity, auto_refresh=False, console=Console(stderr=True), transient=True)
