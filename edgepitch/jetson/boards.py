"""The boards that edgepitch knows. A new one is an entry here; without a file in ``engines/`` it takes cuda's plan."""

from __future__ import annotations

from typing import NamedTuple


class Module(NamedTuple):
    number: str
    gigabytes: int
    most_sms: int


class Family(NamedTuple):
    name: str
    #: As the device tree calls it.
    chip: str
    #: The power rails whose sum is what the module draws.
    rails: tuple[str, ...]
    modules: tuple[Module, ...]


#: By the name that ``--device`` takes.
FAMILIES = {
    "agx-orin": Family(
        "AGX Orin",
        "tegra234",
        ("VDD_GPU_SOC", "VDD_CPU_CV", "VIN_SYS_5V0"),  # the fourth, VDDQ, is fed from the third
        (
            Module("p3701-0000", 32, 16),
            Module("p3701-0004", 32, 14),
            Module("p3701-0005", 64, 16),
            Module("p3701-0008", 64, 16),
        ),
    ),
    "orin-nx": Family("Orin NX", "tegra234", ("VDD_IN",), (Module("p3767-0000", 16, 8), Module("p3767-0001", 8, 8))),
    "orin-nano": Family(
        "Orin Nano",
        "tegra234",
        ("VDD_IN",),
        (Module("p3767-0003", 8, 8), Module("p3767-0004", 4, 4), Module("p3767-0005", 8, 8)),
    ),
    "agx-thor": Family(
        "AGX Thor",
        "tegra264",
        ("VDD_GPU", "VDD_CPU_SOC_MSS", "VIN_SYS_5V0"),  # VIN also feeds the carrier board
        (Module("p3834-0008", 128, 20),),
    ),
}
#: Each module's family, by that name.
DEVICE_OF = {module: device for device, family in FAMILIES.items() for module in family.modules}
