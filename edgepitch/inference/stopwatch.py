"""Sharing out elapsed time among the stages of a chain of iterators."""

from __future__ import annotations

import time
from collections import defaultdict
from typing import Iterable, Iterator, TypeVar

Item = TypeVar("Item")


class Stopwatch:
    """Charges each moment to the innermost stage at work. All stages must be drawn from one thread."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self._charged = 0.0

    def timed(self, stage: str, items: Iterable[Item]) -> Iterator[Item]:
        iterator = iter(items)
        while True:
            start, charged = time.perf_counter(), self._charged
            try:
                item = next(iterator)
            except StopIteration:
                return
            finally:
                elapsed = time.perf_counter() - start
                self.seconds[stage] += elapsed - (self._charged - charged)
                self._charged = charged + elapsed
            yield item
