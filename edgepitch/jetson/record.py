"""The record of how the board was before its clocks were locked, which outlives a killed run.

Runs share it. Each holds a shared lock on one file, which the kernel drops however the run ends, so whoever gets that
lock exclusively knows that no other run is alive. A second file lets one run at a time ask, and act on the answer.
"""

from __future__ import annotations

import contextlib
import json
import os
import shutil
from dataclasses import asdict, astuple, dataclass
from pathlib import Path
from typing import Iterator

from edgepitch.errors import EdgepitchError
from edgepitch.files import replacing
from edgepitch.jetson import power_modes
from edgepitch.jetson.clocks import read_clocks
from edgepitch.jetson.power_modes import MAX_MODE_ID, Mode
from edgepitch.jetson.system import ToolResult, read, run_tool, system_path
from edgepitch.schema import between, from_table
from edgepitch.stored import parse_stored
from edgepitch.text import read_text

_VERSION = 1
_MAX_BYTES = 2**20


@dataclass(frozen=True)
class _Saved:
    boot: str
    locked: bool
    #: nvpmodel's numbers for the mode that was found, and for the one that the run chose in its place.
    mode: int | None = between(0, MAX_MODE_ID)
    switched_to: int | None = between(0, MAX_MODE_ID)


def record_path() -> Path:
    """The record's file, which exists while the board is not as it was found."""
    # Not under /run, since the power mode survives a reboot.
    return system_path("/var/lib/edgepitch/clocks.json")


def _boot_id() -> str:
    return read(system_path("/proc/sys/kernel/random/boot_id"))


def _private(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)


class ClockRecord:
    """Opening it raises OSError unless this is root."""

    def __init__(self) -> None:
        self._path = record_path()
        self._folder = self._path.parent
        # Root writes to whichever paths the snapshot lists, so nobody else may reach it.
        self._snapshot = self._folder / "snapshot" / "jetson_clocks.conf"
        self._folder.mkdir(mode=0o755, parents=True, exist_ok=True)
        self._users = open(self._folder / "users.lock", "a", opener=_private)  # noqa: SIM115

    def close(self) -> None:
        self._users.close()

    @contextlib.contextmanager
    def turn(self, *, stay: bool) -> Iterator[bool]:
        """Wait for our turn and yield whether no other run is alive. Afterwards we count as one if ``stay``."""
        import fcntl  # Windows has none, and never gets here.

        with open(self._folder / "turn.lock", "a", opener=_private) as turn:
            fcntl.flock(turn, fcntl.LOCK_EX)
            try:
                fcntl.flock(self._users, fcntl.LOCK_EX | fcntl.LOCK_NB)
                alone = True
            except BlockingIOError:
                alone = False
            try:
                yield alone
            finally:
                fcntl.flock(self._users, fcntl.LOCK_SH if stay else fcntl.LOCK_UN)

    def exists(self) -> bool:
        return self._path.exists()

    def save(self, mode: Mode | None, switching_to: Mode | None) -> str | None:
        """Note the present state before anything is changed. Returns what went wrong, if anything."""
        # jetson_clocks prompts if the file exists, even an empty one.
        self._discard()
        self._snapshot.parent.mkdir(mode=0o700)
        result = self._jetson_clocks("--store")
        if not result.ok or not read(self._snapshot):
            return result.complaint
        saved = _Saved(
            _boot_id(), read_clocks().locked, mode.id if mode else None, switching_to.id if switching_to else None
        )
        with replacing(self._path) as temporary, open(temporary, "w") as file:
            json.dump({"version": _VERSION, **asdict(saved)}, file)
            file.flush()
            os.fsync(file.fileno())  # Boards are often switched off at the plug.
        return None

    def restore(self) -> str | None:
        """Put the board back and drop the record. On failure, keep it and return what is left to do by hand."""
        boot, was_locked, original, ours = astuple(self._load())
        now = power_modes.current_mode()
        # A mode that somebody has chosen since is theirs to keep.
        theirs = now.id if now and now.id not in (original, ours) else None
        # Clock settings end with the boot that they were made in.
        same_boot = boot == _boot_id()
        if same_boot:
            self._jetson_clocks("--restore")
        wanted = original if theirs is None else theirs
        if wanted is not None and (theirs is not None or (ours is not None and (now is None or now.id == ours))):
            refusal = power_modes.switch_to(wanted)
            if refusal:
                return f"The power mode could not be put back ({refusal.reason}). Run: sudo nvpmodel -m {wanted}"
            if same_boot and theirs is None:
                self._jetson_clocks("--restore")  # The switch has reset the clock floors.
        # --restore exits with 0 even when its writes fail.
        if same_boot and not was_locked and read_clocks().locked:
            return "The clocks are still locked, although jetson_clocks --restore was run. A reboot unlocks them."
        self._discard()
        return None

    def _load(self) -> _Saved:
        try:
            return from_table(_Saved, parse_stored(read_text(self._path, "clock record", _MAX_BYTES), _VERSION))
        except EdgepitchError as error:
            raise EdgepitchError(
                f"{self._path} is damaged or comes from a newer edgepitch. {error} "
                f"To do without it, check the power mode with nvpmodel -q, then run: sudo rm {self._path}"
            ) from error

    def _jetson_clocks(self, action: str) -> ToolResult:
        # It keeps the fan's state in $HOME, which differs between sudo and a service.
        return run_tool("jetson_clocks", action, str(self._snapshot), home=self._snapshot.parent)

    def _discard(self) -> None:
        self._path.unlink(missing_ok=True)
        shutil.rmtree(self._snapshot.parent, ignore_errors=True)
