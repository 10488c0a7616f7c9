"""Letting clean-up code run, and run to its end, when the process is told to stop."""

from __future__ import annotations

import contextlib
import signal
import threading
from typing import Any, Callable, Iterator

# SIGHUP is what a dropped SSH connection sends. Windows has none.
_STOPPING = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


@contextlib.contextmanager
def _handled(numbers: list[int], handler: Callable[[int, Any], None]) -> Iterator[None]:
    in_main_thread = threading.current_thread() is threading.main_thread()
    previous = {number: signal.signal(number, handler) for number in numbers if in_main_thread}
    try:
        yield
    finally:
        for number, former in previous.items():
            if signal.getsignal(number) is handler:
                signal.signal(number, former)


def exiting_on_signals() -> contextlib.AbstractContextManager[None]:
    """Turn the signals that would end the process on the spot into SystemExit. A program's own handlers stay."""

    def leave(number: int, _: Any) -> None:
        raise SystemExit(128 + number)

    return _handled([number for number in _STOPPING if signal.getsignal(number) == signal.SIG_DFL], leave)


def postponing_signals() -> contextlib.AbstractContextManager[None]:
    """Let the block run to its end, and only then deliver any signal to stop that arrived during it."""
    # A handler installed from C reads as None, and could not be put back.
    return _postponed([number for number in _STOPPING if signal.getsignal(number) is not None])


def postponing_handlers() -> contextlib.AbstractContextManager[None]:
    """The same for Python's own handlers alone, such as Ctrl-C's. Any other signal still ends the process at once."""
    return _postponed([number for number in _STOPPING if callable(signal.getsignal(number))])


@contextlib.contextmanager
def _postponed(numbers: list[int]) -> Iterator[None]:
    arrived: list[int] = []
    try:
        with _handled(numbers, lambda number, _: arrived.append(number)):
            yield
    finally:
        for number in arrived:
            signal.raise_signal(number)
