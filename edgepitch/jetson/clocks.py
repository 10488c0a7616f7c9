"""Reading the clocks back, from ``jetson_clocks --show`` as root and from sysfs otherwise."""

from __future__ import annotations

import json
import re
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import NamedTuple

from edgepitch.errors import EdgepitchError
from edgepitch.jetson.identity import sm_count
from edgepitch.jetson.system import read, read_number, run_tool, system_path
from edgepitch.schema import between, from_table
from edgepitch.stored import parse_stored

#: Holds the host's ``ClockState``, as JSON, in a container that the launcher started.
HOST_CLOCKS_VARIABLE = "EDGEPITCH_HOST_CLOCKS"
_HANDOVER_VERSION = 1
_LARGEST = 1e9


@dataclass(frozen=True)
class ClockState:
    """What the board reported. Frequencies are the ceilings of the power mode; None is what could not be read."""

    #: Whether the GPU and every online core are held at their ceiling.
    locked: bool = False
    #: ``this run``, ``another run``, ``the host`` or ``an earlier command``.
    locked_by: str | None = None
    mode: str | None = None
    fastest_mode: str | None = None
    cpu_cores: int | None = between(0, _LARGEST, default=None)
    cpu_mhz: float | None = between(0, _LARGEST, default=None)
    gpu_mhz: float | None = between(0, _LARGEST, default=None)
    memory_mhz: float | None = between(0, _LARGEST, default=None)
    sm_count: int | None = between(0, _LARGEST, default=None)
    #: What stands between these clocks and the board's best, each with its remedy.
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        """The line that stands beside a figure."""
        parts = [f"clocks locked by {self.locked_by}" if self.locked else "clocks unlocked"]
        if self.mode:
            slower = self.fastest_mode not in (None, self.mode)
            parts.append(f"mode {self.mode}" + (f" (not the fastest, {self.fastest_mode})" if slower else ""))
        limit = "at" if self.locked else "up to"
        if self.cpu_mhz:
            parts.append(f"{self.cpu_cores} cores {limit} {self.cpu_mhz:.0f} MHz")
        if self.gpu_mhz:
            parts.append(
                f"GPU {limit} {self.gpu_mhz:.0f} MHz" + (f" with {self.sm_count} SMs" if self.sm_count else "")
            )
        return ", ".join(parts)

    def to_json(self) -> str:
        return json.dumps({"version": _HANDOVER_VERSION, **asdict(self)})

    @classmethod
    def from_json(cls, text: str) -> ClockState:
        try:
            return from_table(cls, parse_stored(text, _HANDOVER_VERSION))
        except EdgepitchError as error:
            raise EdgepitchError(
                f"{HOST_CLOCKS_VARIABLE} cannot be read. {error} "
                "Otherwise unset it, or use the docker/launch.py of the version that the image was built from."
            ) from error


class _Range(NamedTuple):
    lowest_mhz: float
    highest_mhz: float


def read_clocks() -> ClockState:
    """The clocks now, without the power mode's name."""
    return parse_show(run_tool("jetson_clocks", "--show").output) or sysfs_clocks()


def parse_show(output: str) -> ClockState | None:
    """Read ``jetson_clocks --show``; None if it listed no clocks, as when it is not run as root."""

    def ranges(label: str, per_mhz: float) -> dict[str, _Range]:
        lines = re.findall(rf"^{label}.*?MinFreq=(\d{{1,12}}) MaxFreq=(\d{{1,12}})", output, re.MULTILINE)
        return {name: _Range(int(lowest) / per_mhz, int(highest) / per_mhz) for name, lowest, highest in lines}

    listed = re.search(r"Online CPUs: *([\d,-]+)", output)
    online = _cpu_numbers(listed.group(1) if listed else "")
    cpus = [clock for number, clock in ranges(r"cpu(\d{1,12}):", 1e3).items() if int(number) in online]
    if not cpus:
        return None
    memory = re.search(r"^EMC .*CurrentFreq=(\d{1,12})", output, re.MULTILINE)
    tpcs = re.search(r"Active GPU TPCs: *(\d{1,12})", output)
    return _state(
        cpus,
        next(iter(ranges(r"(GPU|gpu-gpc-0) ", 1e6).values()), None),
        memory_mhz=int(memory.group(1)) / 1e6 if memory else None,
        sms=2 * int(tpcs.group(1)) if tpcs else sm_count(),
    )


def sysfs_clocks() -> ClockState:
    """The clocks as any user can read them, which leaves out the memory's."""

    def limits(folder: Path, prefix: str, per_mhz: float) -> _Range | None:
        lowest, highest = (read_number(folder / f"{prefix}{end}_freq") for end in ("min", "max"))
        return _Range(lowest / per_mhz, highest / per_mhz) if lowest is not None and highest else None

    gpu = gpu_folder()
    cpus = [clock for clock in (limits(folder, "scaling_", 1e3) for folder in cpu_folders()) if clock]
    return _state(cpus, limits(gpu, "", 1e6) if gpu else None, memory_mhz=None, sms=sm_count())


def cpu_folders() -> list[Path]:
    """The cpufreq folders of the online cores. Offline ones keep their old limits even when the rest are locked."""
    cpus = system_path("/sys/devices/system/cpu")
    return [cpus / f"cpu{number}" / "cpufreq" for number in _cpu_numbers(read(cpus / "online"))]


def gpu_folder() -> Path | None:
    """The GPU's folder under devfreq, whose name differs between JetPacks and boards."""
    for folder in sorted(system_path("/sys/class/devfreq").glob("*")):
        # In a container of_node dangles, so the folder's own name is tried too.
        names = {folder.name, folder.suffix[1:], read(folder / "device/of_node/name").strip("\0")}
        if names & {"gpu", "ga10b", "gpu-gpc-0"}:
            return folder
    return None


def _cpu_numbers(listing: str) -> list[int]:
    spans = re.findall(r"\b(\d{1,4})(?:-(\d{1,4}))?\b", listing)
    return sorted({number for first, last in spans for number in range(int(first), int(last or first) + 1)})


def _state(cpus: list[_Range], gpu: _Range | None, *, memory_mhz: float | None, sms: int | None) -> ClockState:
    return ClockState(
        locked=bool(cpus) and gpu is not None and all(lowest == highest for lowest, highest in [*cpus, gpu]),
        cpu_cores=len(cpus) or None,
        cpu_mhz=max((cpu.highest_mhz for cpu in cpus), default=None),
        gpu_mhz=gpu.highest_mhz if gpu else None,
        memory_mhz=memory_mhz,
        sm_count=sms,
    )
