"""Reading the system's files and running its programs. ``EDGEPITCH_SYSROOT`` moves the root of both."""

from __future__ import annotations

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

TOOL_TIMEOUT_SECONDS = 30.0


class ToolResult(NamedTuple):
    """Whether a program succeeded, and what it printed."""

    ok: bool
    #: Both streams, since NVIDIA's tools print their errors on either.
    output: str

    @property
    def complaint(self) -> str:
        lines = self.output.strip().splitlines() or ["no output"]
        return next((line for line in lines if "error" in line.lower()), lines[-1]).strip()


def system_path(path: str) -> Path:
    """An absolute path of the board's, under ``EDGEPITCH_SYSROOT`` if that is set."""
    return Path(os.environ.get("EDGEPITCH_SYSROOT") or "/") / path.lstrip("/")


def read(path: Path) -> str:
    """A small file's text, or nothing if it cannot be read."""
    try:
        # Unbuffered bytes: a powered-off sensor answers EAGAIN, which text mode turns into a TypeError.
        with open(path, "rb", buffering=0) as file:
            return (file.read() or b"").decode(errors="replace").strip()
    except OSError:
        return ""


def read_number(path: Path) -> int | None:
    """The whole number in a small file, or None if it holds anything else."""
    text = read(path)
    return int(text) if re.fullmatch(r"-?\d{1,20}", text) else None


def in_container() -> bool:
    """Whether this runs under Docker or Podman."""
    return any(os.path.exists(system_path(marker)) for marker in ("/.dockerenv", "/run/.containerenv"))


def find_tool(name: str) -> str | None:
    """The path of one of the board's programs, if it is installed."""
    # A user's PATH often lacks /usr/sbin, where nvpmodel is.
    folders = [system_path(folder) for folder in ("/usr/sbin", "/usr/bin", *os.get_exec_path())]
    return shutil.which(name, path=os.pathsep.join(map(str, folders)))


def run_tool(name: str, *arguments: str, home: Path | None = None) -> ToolResult:
    """Run a program with no input and no terminal, so that no prompt is answered and Ctrl-C cannot cut it short."""
    program = find_tool(name)
    if program is None:
        return ToolResult(False, f"{name} is not installed")
    try:
        done = subprocess.run(
            [program, *arguments],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env={**os.environ, "HOME": str(home)} if home else None,
            start_new_session=True,
            timeout=TOOL_TIMEOUT_SECONDS,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return ToolResult(False, str(error))
    return ToolResult(done.returncode == 0, done.stdout.decode(errors="replace"))


def as_root(*arguments: str) -> str:
    """An edgepitch command under sudo, which would not find a virtual environment's programs by name."""
    script = os.path.abspath(sys.argv[0])
    ours = os.path.basename(script) in ("edgepitch", "launch.py")
    return shlex.join(["sudo", *([script] if ours else [sys.executable, "-m", "edgepitch"]), *arguments])
