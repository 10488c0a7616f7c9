"""A simulated Jetson: a folder that stands for its root, with a sysfs tree and stand-in programs.

``simulate_board("orin-nx")`` switches it on for this process and its children. The power figures are made up.
"""

import marshal
import shlex
import shutil
import sys
from pathlib import Path

import pytest

from tests.jetson import stand_ins

VARIABLES = ("EDGEPITCH_BOARD", "EDGEPITCH_L4T", "EDGEPITCH_IMAGE_L4T", "EDGEPITCH_HOST_CLOCKS")
START_STAND_IN = (
    f"import sys; sys.path.append({str(Path(__file__).parent)!r}); import stand_ins; stand_ins.main(*sys.argv[1:])"
)


def modes(*rows):
    return [dict(zip(("name", "cores", "cpu_khz", "gpu_hz", "tpc_mask"), row)) for row in rows]


BOARDS = {
    "agx-orin": {
        "jetpack": 5,
        "release": "R35 (release), REVISION: 4.1",
        "compatible": ["p3737-0000+p3701-0005", "tegra234", "tegra23x"],
        "memory_mb": 62_800,
        "cores": 12,
        "gpu": "ga10b",
        "tpc_mask_file": "/sys/devices/gpu.0/tpc_pg_mask",
        "rails": {"VDD_GPU_SOC": 4000, "VDD_CPU_CV": 1500, "VIN_SYS_5V0": 4500, "VDDQ_VDD2_1V8AO": 500},
        "default_mode": "MODE_30W",
        "modes": modes(
            ("MAXN", 12, 2_201_600, 1_300_500_000, 0),
            ("MODE_15W", 4, 1_113_600, 408_000_000, 248),
            ("MODE_30W", 8, 1_728_000, 612_000_000, 240),
            ("MODE_50W", 12, 1_497_600, 816_000_000, 0),
        ),
    },
    "orin-nx": {
        "jetpack": 6,
        "release": "R36 (release), REVISION: 4.3",
        "compatible": ["p3768-0000+p3767-0000", "p3767-0000", "tegra234"],
        "memory_mb": 15_600,
        "cores": 8,
        "gpu": "gpu",
        "tpc_mask_file": "/sys/devices/platform/gpu.0/tpc_pg_mask",
        "rails": {"VDD_IN": 6000, "VDD_CPU_GPU_CV": 1000, "VDD_SOC": 1500},
        "default_mode": "15W",
        "modes": modes(
            ("MAXN", 8, 1_984_000, 918_000_000, 240),
            ("10W", 4, 1_190_400, 612_000_000, 252),
            ("15W", 4, 1_420_800, 612_000_000, 252),
            ("25W", 8, 1_497_600, 408_000_000, 240),
        ),
    },
    "orin-nano": {
        "jetpack": 7,
        "release": "R39 (release), REVISION: 2.1",
        "compatible": ["p3768-0000+p3767-0005-super", "p3767-0005", "tegra234"],
        "memory_mb": 7_500,
        "cores": 6,
        "gpu": "gpu",
        "tpc_mask_file": "/sys/devices/platform/gpu.0/tpc_pg_mask",
        "rails": {"VDD_IN": 4000, "VDD_CPU_GPU_CV": 500, "VDD_SOC": 1000},
        "default_mode": "25W",
        "modes": modes(
            ("15W", 6, 1_497_600, 612_000_000, 240),
            ("25W", 6, 1_344_000, 918_000_000, 240),
            ("MAXN_SUPER", 6, 1_728_000, 1_020_000_000, 240),
        ),
    },
}


class SimulatedBoard(stand_ins.Machine):
    def __init__(self, root, name, mode=None):
        spec = BOARDS[name]
        (root / "simulation" / "faults").mkdir(parents=True)
        (root / "simulation" / "spec").write_bytes(marshal.dumps(spec))
        (root / "simulation" / "calls").touch()
        super().__init__(root)
        self.set_compatible(*spec["compatible"])
        self.put("/etc/nv_tegra_release", f"# {spec['release']}, GCID: 1, BOARD: generic, EABI: aarch64")
        self.put("/proc/meminfo", f"MemTotal:       {spec['memory_mb'] * 1024} kB")
        self.put("/proc/sys/kernel/random/boot_id", "first-boot")
        self.put("/sys/class/devfreq/15340000.vic/max_freq", 729_600_000)
        self.put(stand_ins.MEMORY_LOCK, 0)
        self._write_modes()
        self._write_sensors()
        self.choose_mode(mode or spec["default_mode"])
        for program in stand_ins.PROGRAMS:
            path = f"/usr/{'sbin' if program == 'nvpmodel' else 'bin'}/{program}"
            command = shlex.join([sys.executable, "-ISc", START_STAND_IN, self.root, program])
            self.put(path, f'#!/bin/sh\nexec {command} "$@"')
            self.path(path).chmod(0o755)

    def _write_modes(self):
        lines = ["# < POWER_MODEL ID=id_num NAME=mode_name >", "< PARAM TYPE=FILE NAME=TPC_POWER_GATING >"]
        lines.append(f"TPC_PG_MASK {self.spec['tpc_mask_file']}")
        for number, mode in enumerate(self.spec["modes"]):
            lines.append(f"<{' ' * (number % 2)}POWER_MODEL ID={number} NAME={mode['name']} >")
            lines += [f"TPC_POWER_GATING TPC_PG_MASK {mode['tpc_mask']}", f"GPU MAX_FREQ {mode['gpu_hz']}"]
        self.put("/etc/nvpmodel.conf", "\n".join([*lines, "< PM_CONFIG DEFAULT=2 >"]))

    def _write_sensors(self):
        self.set_rails(**self.spec["rails"])
        self.path("/sys/class/thermal/thermal_zone0/temp").mkdir(parents=True)  # Powered off: reading it fails.
        self.put("/sys/class/thermal/thermal_zone1/temp", 51_500)
        self.put("/sys/class/thermal/thermal_zone2/temp", -256_000)
        for number, (kind, state) in enumerate([("pwm-fan", 2), ("cpufreq-cpu0", 0)]):
            self.put(f"/sys/class/thermal/cooling_device{number}/type", kind)
            self.put(f"/sys/class/thermal/cooling_device{number}/cur_state", state)
        self.put("/sys/class/hwmon/hwmon5/name", "soctherm_oc")
        self.put("/sys/class/hwmon/hwmon5/oc3_event_cnt", 17)

    def path(self, path):
        return Path(self.root + path)

    def set_compatible(self, *entries):
        self.path("/proc/device-tree").mkdir(parents=True, exist_ok=True)
        self.path("/proc/device-tree/compatible").write_text("".join(f"nvidia,{entry}\0" for entry in entries))

    def set_rails(self, **milliwatts):
        """Change what some rails draw."""
        self.spec["rails"].update(milliwatts)
        self.put("/simulation/rails", " ".join(f"{name} {now}mW/1mW" for name, now in self.spec["rails"].items()))
        for number, (name, power) in enumerate(self.spec["rails"].items()):
            chip, channel = number // 3, number % 3 + 1
            folder = f"/sys/bus/i2c/drivers/ina3221/1-004{chip}/hwmon/hwmon{chip + 2}"
            self.put(f"{folder}/in{channel}_label", name)
            self.put(f"{folder}/in{channel}_input", 5000)
            self.put(f"{folder}/curr{channel}_input", power // 5)
            self.put(f"{folder}/in7_label", "sum of shunt voltages")

    def choose_mode(self, name):
        self.enter_mode([mode["name"] for mode in self.spec["modes"]].index(name))

    def fault(self, name, present=True):
        """Switch one of the faults that the stand-ins look for, such as ``not-root``."""
        flag = self.path(f"/simulation/faults/{name}")
        flag.touch() if present else flag.unlink()

    def overheat(self):
        self.put("/sys/class/thermal/thermal_zone1/temp", 99_500)
        self.put("/sys/class/thermal/cooling_device1/cur_state", 3)

    def reboot(self):
        self.put("/proc/sys/kernel/random/boot_id", "second-boot")
        self.put(stand_ins.MEMORY_LOCK, 0)
        self.enter_mode(self.mode_id)

    def container(self):
        """A root as Docker shows it: the host's /sys and memory, but no device tree and none of its programs."""
        root = self.path("/simulation/container")
        for folder in ("proc", "etc"):
            (root / folder).mkdir(parents=True)
        (root / ".dockerenv").touch()
        (root / "sys").symlink_to(self.path("/sys"))
        for file in ("proc/meminfo", "etc/nv_tegra_release"):
            shutil.copy(self.path(f"/{file}"), root / file)
        return root

    @property
    def locked(self):
        return all(self.get(f"{clock}min_freq") == self.get(f"{clock}max_freq") for clock in self.clocks())

    @property
    def rebooted(self):
        return self.has("/simulation/rebooted")

    def settings(self):
        """Everything that a run must put back."""
        limits = [self.get(f"{clock}{end}_freq") for clock in self.clocks() for end in ("min", "max")]
        return self.mode["name"], limits, self.get(stand_ins.MEMORY_LOCK)

    def calls(self, program):
        lines = self.get("/simulation/calls").splitlines()
        return [arguments for name, *arguments in (line.split("\t") for line in lines) if name == program]


@pytest.fixture
def simulate_board(tmp_path_factory, monkeypatch):
    """``simulate_board(name, mode=None)`` returns a ``SimulatedBoard``; ``None`` for a name gives a plain computer."""

    def simulate(name, mode=None):
        root = tmp_path_factory.mktemp("root")
        monkeypatch.setenv("EDGEPITCH_SYSROOT", str(root))
        for variable in VARIABLES:
            monkeypatch.delenv(variable, raising=False)
        return name and SimulatedBoard(root, name, mode)

    return simulate
