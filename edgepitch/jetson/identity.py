"""Which Jetson this is, if any."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from typing import NamedTuple

from edgepitch.errors import unknown
from edgepitch.jetson.boards import DEVICE_OF, FAMILIES, Module
from edgepitch.jetson.releases import RELEASE_FILE, Release, installed_release
from edgepitch.jetson.system import in_container, read, read_number, system_path

_TPC_MASKS = ("/sys/devices/platform/gpu.0/tpc_pg_mask", "/sys/devices/gpu.0/tpc_pg_mask")


@dataclass(frozen=True)
class Board:
    """A Jetson's module and software, and the evidence for them."""

    #: For example ``Orin NX 16GB``. The device tree's own model string is not used: it calls some Nanos NX.
    module: str
    #: The module's part number, where it was read and not inferred.
    number: str | None
    #: The ``--device`` names that the evidence allows: one as a rule, and none on a Jetson of an unknown kind.
    devices: tuple[str, ...]
    release: Release | None
    #: Multiprocessors that the GPU has in the current power mode.
    sm_count: int | None
    in_container: bool
    identified_by: str

    @property
    def device(self) -> str | None:
        return self.devices[0] if len(self.devices) == 1 else None

    def __str__(self) -> str:
        software = f", JetPack {self.release.jetpack} (L4T {self.release})" if self.release else ""
        return f"Jetson {self.module}{software}"


def identify() -> Board | None:
    """The Jetson that this runs on, or None. ``EDGEPITCH_BOARD`` overrides what the system says."""
    number, modules, evidence = _stated() or _from_device_tree() or _inferred() or (None, [], "")
    if not evidence:
        return None
    devices = tuple(dict.fromkeys(DEVICE_OF[module] for module in modules))
    sizes = {module.gigabytes for module in modules}
    name = " or ".join(FAMILIES[device].name for device in devices) + (f" {sizes.pop()}GB" if len(sizes) == 1 else "")
    return Board(
        name or "of an unknown kind", number, devices, installed_release(), sm_count(), in_container(), evidence
    )


def module_number(compatible: str) -> str | None:
    """The module in a device tree's ``compatible``. A kit that emulates another counts as that one."""
    series = "|".join(module.number[:5] for module in DEVICE_OF)
    found = re.search(r"-as-(p\d{4}-\d{4})", compatible) or re.search(rf"((?:{series})-\d{{4}})", compatible)
    return found.group(1) if found else None


def sm_count() -> int | None:
    """The GPU's multiprocessors that the power mode leaves on, if sysfs says."""
    for path in _TPC_MASKS:
        mask = read_number(system_path(path))
        if mask is not None:
            return 2 * (8 - bin(mask & 0xFF).count("1"))
    return None


class _Evidence(NamedTuple):
    number: str | None
    modules: list[Module]
    source: str


def _stated() -> _Evidence | None:
    stated = os.environ.get("EDGEPITCH_BOARD")
    if not stated:
        return None
    modules = [module for module, device in DEVICE_OF.items() if stated in (module.number, device)]
    if not modules:
        raise unknown("EDGEPITCH_BOARD", stated, [*FAMILIES, *(module.number for module in DEVICE_OF)])
    return _Evidence(None if stated in FAMILIES else stated, modules, "EDGEPITCH_BOARD")


def _from_device_tree() -> _Evidence | None:
    compatible = read(system_path("/proc/device-tree/compatible"))
    if "nvidia,tegra" not in compatible:
        return None
    number = module_number(compatible)
    modules = [module for module in DEVICE_OF if module.number == number]
    of_its_chip = [module for module, device in DEVICE_OF.items() if f"nvidia,{FAMILIES[device].chip}" in compatible]
    if modules or not of_its_chip:
        return _Evidence(number, modules, "the device tree")
    modules, clues = _fitting_modules(of_its_chip)
    return _Evidence(number, modules, f"{clues}, since the device tree names no known module")


def _inferred() -> _Evidence | None:
    """Docker hides the device tree, but not the memory size or the GPU's sysfs files."""
    if not os.path.exists(system_path(RELEASE_FILE)) and sm_count() is None:
        return None
    release = installed_release()
    if release and not release.image:
        return _Evidence(None, [], "its release of Jetson Linux")
    if any(system_path("/sys/class/devfreq").glob("*.gv11b")):  # A Xavier's, which JetPack 5 also serves.
        return _Evidence(None, [], "its GPU")
    modules, clues = _fitting_modules(list(DEVICE_OF))
    return _Evidence(None, modules, f"{clues}, since the device tree is hidden")


def _fitting_modules(modules: list[Module]) -> tuple[list[Module], str]:
    total = re.search(r"MemTotal:\s+(\d{1,12})", read(system_path("/proc/meminfo")))
    gigabytes = int(total.group(1)) / 2**20 if total else None
    sms = sm_count()
    # Firmware keeps part of the memory, and a power mode can switch multiprocessors off.
    fitting = [
        module
        for module in modules
        if (gigabytes is None or module.gigabytes / 2 < gigabytes <= module.gigabytes) and (sms or 0) <= module.most_sms
    ]
    clues = [f"{gigabytes:.1f} GB of memory" if gigabytes else "", f"{sms} SMs" if sms else ""]
    return fitting, " and ".join(filter(None, clues)) or "the release file alone"
