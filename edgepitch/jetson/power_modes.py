"""nvpmodel's power modes. Their numbers mean different things on different boards, so they are chosen by name."""

from __future__ import annotations

import re
from typing import NamedTuple

from edgepitch.jetson.system import read, run_tool, system_path

MAX_MODE_ID = 9999


class Mode(NamedTuple):
    """One power mode, by nvpmodel's number and name."""

    id: int
    name: str
    #: Which of the GPU's units the mode switches off. Once the GPU has been used, changing this needs a reboot.
    tpc_mask: str | None = None


class Refusal(NamedTuple):
    needs_reboot: bool
    reason: str


def parse_modes(conf: str) -> list[Mode]:
    modes = []
    for section in re.sub(r"#.*", "", conf).split("<"):
        header = re.match(r"\s*POWER_MODEL\s+ID=(\d{1,4})\s+NAME=([^\s>]+)", section)
        if header:
            mask = re.search(r"\bTPC_PG_MASK\s+(\S+)", section)
            modes.append(Mode(int(header.group(1)), header.group(2), mask.group(1) if mask else None))
    return modes


def parse_query(output: str) -> Mode | None:
    found = re.search(r"NV Power Mode: *(\S+)\s+(\d{1,4})\b", output)
    return Mode(int(found.group(2)), found.group(1)) if found else None


def parse_refusal(output: str) -> Refusal:
    errors = re.findall(r"NVPM ERROR: *(.*)", output)
    return Refusal("Reboot required" in output, (errors[0] if errors else output).strip() or "it gave no reason")


def fastest(modes: list[Mode]) -> Mode | None:
    """MAXN_SUPER, or else MAXN, or else the mode with the most watts in its name."""

    def speed(mode: Mode) -> tuple[bool, bool, int]:
        watts = re.search(r"(\d{1,4})W", mode.name)
        return "MAXN_SUPER" in mode.name, "MAXN" in mode.name, int(watts.group(1)) if watts else 0

    return max((mode for mode in modes if any(speed(mode))), key=speed, default=None)


def offered_modes() -> list[Mode]:
    """The modes in this board's nvpmodel.conf."""
    return parse_modes(read(system_path("/etc/nvpmodel.conf")))


def current_mode() -> Mode | None:
    """The mode that the board is in, if nvpmodel says."""
    mode = parse_query(run_tool("nvpmodel", "-q").output)
    return next((offered for offered in offered_modes() if mode and offered.id == mode.id), mode)


def switch_to(mode_id: int) -> Refusal | None:
    """Ask for a mode and read it back. nvpmodel's offer to reboot goes unanswered, which changes nothing."""
    result = run_tool("nvpmodel", "-m", str(mode_id))
    now = current_mode()
    if now and now.id == mode_id and "failed to set" not in result.output:
        return None
    return parse_refusal(result.output)
