"""Holding the board at its fastest for the length of a run, and putting it back."""

from __future__ import annotations

import atexit
import contextlib
import os
import warnings
from dataclasses import replace
from typing import Iterator

from edgepitch.errors import EdgepitchWarning
from edgepitch.jetson import power_modes
from edgepitch.jetson.clocks import HOST_CLOCKS_VARIABLE, ClockState, read_clocks, sysfs_clocks
from edgepitch.jetson.identity import identify
from edgepitch.jetson.record import ClockRecord, record_path
from edgepitch.jetson.signals import exiting_on_signals, postponing_signals
from edgepitch.jetson.system import as_root, find_tool, in_container, run_tool

# Every Super mode's GPU reaches 1020 MHz or more.
_SUPER_GPU_MHZ = 1000


@contextlib.contextmanager
def locked_clocks() -> Iterator[ClockState]:
    """Put a Jetson in its fastest power mode with its clocks locked, and yield what it then reports.

    The board is restored when the block ends, also by an exception, Ctrl-C, SIGTERM or SIGHUP; after a kill, the next
    run restores it. Of several runs at once, the last to end does so. It is never rebooted: if the fastest mode needs
    that, the clocks are locked in the present one. Where they cannot be locked, as without root or on another kind of
    machine, the block runs all the same and ``locked`` is false. Each shortfall is a warning that names its remedy.
    """
    with contextlib.ExitStack() as stack:
        state = _lock(stack) if identify() else ClockState(notes=("This is not a Jetson, so no clocks were locked.",))
        for note in state.notes:
            _warn(note)
        yield state


def current_clocks() -> ClockState:
    """Read the clocks without locking them. As root, first undo whatever a killed run left behind."""
    if os.path.exists(record_path()):
        with contextlib.suppress(PermissionError), contextlib.closing(ClockRecord()) as record:
            _leave(record, os.getpid())
    return observe_clocks()


def observe_clocks(locked_by: str = "an earlier command", notes: tuple[str, ...] = ()) -> ClockState:
    """Read the mode and the clocks, changing nothing."""
    if os.environ.get(HOST_CLOCKS_VARIABLE):
        return _host_clocks(ClockState.from_json(os.environ[HOST_CLOCKS_VARIABLE]))
    state = read_clocks()
    mode, best = power_modes.current_mode(), power_modes.fastest(power_modes.offered_modes())
    if mode and best and mode.id != best.id:
        reboot = ", which asks to reboot" if mode.tpc_mask != best.tpc_mask else ""
        notes += (
            f"The power mode is {mode.name}, and the fastest is {best.name}. "
            f"To switch, run: sudo nvpmodel -m {best.id}{reboot}",
        )
    if mode and "SUPER" in mode.name and state.gpu_mhz and state.gpu_mhz < _SUPER_GPU_MHZ:
        notes += (
            f"The mode is {mode.name}, yet the GPU stops at {state.gpu_mhz:.0f} MHz, so the firmware may lack the "
            "Super clocks. Flash the board with JetPack's Super configuration.",
        )
    return replace(
        state,
        locked_by=locked_by if state.locked else None,
        mode=mode.name if mode else None,
        fastest_mode=best.name if best else None,
        notes=notes,
    )


def _host_clocks(host: ClockState) -> ClockState:
    seen = sysfs_clocks()
    if host.locked and seen.cpu_mhz and seen.gpu_mhz and not seen.locked:
        note = "The host locked the clocks, but they have been unlocked since. Start the container again."
        return replace(seen, notes=(note,))
    return replace(host, locked_by="the host" if host.locked else None)


def _lock(stack: contextlib.ExitStack) -> ClockState:
    if os.environ.get(HOST_CLOCKS_VARIABLE):
        return observe_clocks()
    if in_container():
        return _left_alone("A container cannot lock them. On the host, start it with: sudo docker/launch.py ...")
    if not find_tool("jetson_clocks"):
        return _left_alone("jetson_clocks is missing. Run: sudo apt install nvidia-l4t-tools")
    shown = run_tool("jetson_clocks", "--show")
    if "as a root user" in shown.output:
        return _left_alone(f"That needs root. Run sudo jetson_clocks first, or use sudo, as in: {as_root('bench')}")
    try:
        record = stack.enter_context(contextlib.closing(ClockRecord()))
    except OSError as error:
        return _left_alone(f"Their state cannot be saved ({error}). Run as root, or run sudo jetson_clocks first.")
    stack.enter_context(exiting_on_signals())
    stack.callback(_leave, record, os.getpid())
    # For a block that is never left, as in a daemon thread or a generator.
    atexit.register(stack.close)
    stack.callback(atexit.unregister, stack.close)
    with postponing_signals(), record.turn(stay=True) as alone:
        if alone and record.exists():
            _warn("An earlier run ended without restoring the board, so it is being restored first.")
            _restore(record)
        # A record that could not be restored still holds the state to go back to.
        notes = _raise_clocks(record) if not record.exists() else _pin_clocks() if alone else ()
        state = observe_clocks("this run" if alone else "another run", notes)
    if state.locked or notes:
        return state
    return replace(state, notes=("The clocks did not stay locked. Check: sudo jetson_clocks --show", *state.notes))


def _left_alone(why: str) -> ClockState:
    state = observe_clocks()
    return state if state.locked else replace(state, notes=(f"The clocks are not locked. {why}", *state.notes))


def _raise_clocks(record: ClockRecord) -> tuple[str, ...]:
    mode, best = power_modes.current_mode(), power_modes.fastest(power_modes.offered_modes())
    # A switch of TPC mask is not even tried. It succeeds while the GPU is unused, but the way back then needs a reboot.
    target = best if mode and best and mode.id != best.id and mode.tpc_mask == best.tpc_mask else None
    failure = record.save(mode, target)
    if failure:
        return (
            f"The clocks were left alone, since their state could not be saved ({failure}). Run: sudo jetson_clocks",
        )
    notes: tuple[str, ...] = ()
    if mode and target:
        refusal = power_modes.switch_to(target.id)
        if refusal and refusal.needs_reboot:
            notes = (f"Switching to {target.name} needs a reboot, which was declined.",)
        elif refusal:
            notes = (f"nvpmodel could not switch to {target.name}: {refusal.reason}",)
            power_modes.switch_to(mode.id)  # It may have got half way.
    return notes + _pin_clocks()


def _pin_clocks() -> tuple[str, ...]:
    result = run_tool("jetson_clocks")
    return () if result.ok else (f"jetson_clocks failed ({result.complaint}). Check: sudo jetson_clocks --show",)


def _leave(record: ClockRecord, owner: int) -> None:
    if os.getpid() != owner:  # A forked child shares its parent's lock, and must not give it up.
        return
    with postponing_signals(), record.turn(stay=False) as alone:
        if alone and record.exists():
            _restore(record)


def _restore(record: ClockRecord) -> None:
    failure = record.restore()
    if failure:
        _warn(failure)


def _warn(message: str) -> None:
    warnings.warn(message, EdgepitchWarning, stacklevel=4)
