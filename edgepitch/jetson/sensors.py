"""Three ways to the same sensors: sysfs, tegrastats and jetson-stats."""

from __future__ import annotations

import contextlib
import os
import re
import select
import subprocess
import time
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Collection, Iterable, NamedTuple

from edgepitch.errors import EdgepitchError, require
from edgepitch.jetson.boards import FAMILIES
from edgepitch.jetson.clocks import cpu_folders, gpu_folder
from edgepitch.jetson.system import find_tool, read, read_number, system_path

JTOP_SOCKET = "/run/jtop.sock"
_SWITCHED_OFF_CELSIUS = -256


class Sample(NamedTuple):
    """One reading of the sensors. What a source does not show is None."""

    watts: float | None
    #: The fastest online core.
    cpu_mhz: float | None
    gpu_mhz: float | None
    #: The hottest sensor.
    celsius: float | None


def _module_rails(found: Collection[str]) -> tuple[str, ...]:
    """The rails that sum to the module's power, of the first family that has all of its own among these."""
    return next((family.rails for family in FAMILIES.values() if set(family.rails) <= set(found)), ())


def _sample(milliwatts: dict[str, float], cpu_mhz: Iterable[float], gpu_mhz: float, celsius: Iterable[float]) -> Sample:
    rails = _module_rails(milliwatts)
    return Sample(
        sum(milliwatts[rail] for rail in rails) / 1e3 if rails else None,
        max(cpu_mhz, default=None),
        gpu_mhz or None,
        max((degrees for degrees in celsius if degrees > _SWITCHED_OFF_CELSIUS), default=None),
    )


def _numbers(paths: Iterable[Path], divisor: float) -> list[float]:
    return [number / divisor for number in map(read_number, paths) if number is not None]


def parse_tegrastats(line: str) -> Sample | None:
    cpus = re.search(r"\bCPU \[(.*?)\]", line)
    if not cpus:
        return None
    gpu = re.search(r"GR3D_FREQ \d+%@\[?(\d{1,12})", line)
    # Of each rail's and sensor's values, the first is the present one.
    return _sample(
        {rail: float(now) for rail, now in re.findall(r"\b(\w+) (-?\d{1,12})mW", line)},
        map(float, re.findall(r"@(\d{1,12})", cpus.group(1))),
        float(gpu.group(1)) if gpu else 0,
        map(float, re.findall(r"\w@(-?\d{1,12}(?:\.\d{1,12})?)C", line)),
    )


class Sensors(ABC):
    """Opening a source raises EdgepitchError if it cannot be had."""

    @abstractmethod
    def __init__(self, interval: float) -> None: ...

    @abstractmethod
    def sample(self) -> Sample | None:
        """The newest values, without waiting; None if there are no new ones."""

    def close(self) -> None:  # noqa: B027  (sysfs holds nothing)
        """Stop whatever was started."""


class Sysfs(Sensors):
    """The kernel's own files, which need no program and no root."""

    def __init__(self, interval: float) -> None:
        labels = system_path("/sys/bus/i2c/drivers/ina3221").glob("*/hwmon/hwmon*/in[1-3]_label")
        self._rails = {
            read(label): [label.with_name(f"{kind}{label.name[2]}_input") for kind in ("in", "curr")]
            for label in labels
            if any(read(label) in family.rails for family in FAMILIES.values())
        }
        self._cpus = [folder / "scaling_cur_freq" for folder in cpu_folders()]
        gpu = gpu_folder()
        self._gpu = [gpu / "cur_freq"] if gpu else []
        self._zones = list(system_path("/sys/class/thermal").glob("thermal_zone*/temp"))

    def sample(self) -> Sample:
        rails = {name: _numbers(paths, 1) for name, paths in self._rails.items()}
        return _sample(
            {name: values[0] * values[1] / 1e3 for name, values in rails.items() if len(values) == 2},  # mV × mA
            _numbers(self._cpus, 1e3),
            max(_numbers(self._gpu, 1e6), default=0),
            _numbers(self._zones, 1e3),
        )


class Tegrastats(Sensors):
    def __init__(self, interval: float) -> None:
        program = find_tool("tegrastats")
        if program is None:
            raise EdgepitchError("tegrastats is missing. On the host, run: sudo apt install nvidia-l4t-tools")
        # On a pipe it would hold its lines back; on a terminal it does not.
        self._terminal, its_end = os.openpty()
        self._unfinished = b""
        try:
            self._process = subprocess.Popen(
                [program, "--interval", str(max(1, round(interval * 1e3)))],
                stdin=subprocess.DEVNULL,
                stdout=its_end,
                stderr=subprocess.DEVNULL,
            )
        except OSError as error:
            os.close(self._terminal)
            raise EdgepitchError(f"tegrastats does not start ({error}). Reinstall nvidia-l4t-tools.") from error
        finally:
            os.close(its_end)

    def sample(self) -> Sample | None:
        with contextlib.suppress(OSError):  # EIO, once it has ended
            while select.select([self._terminal], [], [], 0)[0] and (more := os.read(self._terminal, 65536)):
                self._unfinished += more
        *lines, self._unfinished = self._unfinished.split(b"\n")
        return parse_tegrastats(lines[-1].decode(errors="replace")) if lines else None

    def close(self) -> None:
        # Not tegrastats --stop, which would end other people's too.
        self._process.kill()
        self._process.wait()
        os.close(self._terminal)


class Jtop(Sensors):
    def __init__(self, interval: float) -> None:
        jtop = require("jtop", "jtop")
        self._client = jtop.jtop(interval=interval)
        try:
            self._client.start()
        except (jtop.JtopException, OSError, EOFError) as error:
            raise EdgepitchError(
                f"jetson-stats does not answer ({error}). Its service must be running, in the same version as the "
                f"client, and this user must be in the jtop group; a container needs {JTOP_SOCKET} mounted."
            ) from error

    def sample(self) -> Sample | None:
        client = self._client
        if not client.is_alive():
            return None
        power = client.power
        milliwatts = {name: rail["power"] for name, rail in power.get("rail", {}).items()}
        # Its total is VDD_IN where there is one. On an AGX Orin it is a sum that counts VDDQ twice.
        if "tot" in power and not _module_rails(milliwatts):
            milliwatts["VDD_IN"] = power["tot"]["power"]
        return _sample(
            milliwatts,
            (core["freq"].get("cur", 0) / 1e3 for core in client.cpu["cpu"] if core.get("online") and "freq" in core),
            max((gpu["freq"].get("cur", 0) / 1e3 for gpu in client.gpu.values()), default=0),
            (sensor["temp"] for sensor in client.temperature.values()),
        )

    def close(self) -> None:
        self._client.close()


SOURCES: dict[str, type[Sensors]] = {"sysfs": Sysfs, "tegrastats": Tegrastats, "jtop": Jtop}


def reports_power(sensors: Sensors, patience: float) -> bool:
    """Whether a source's first sample, awaited for ``patience`` seconds, has watts."""
    deadline = time.monotonic() + patience
    while (sample := sensors.sample()) is None and time.monotonic() < deadline:
        time.sleep(0.01)
    return sample is not None and sample.watts is not None


def over_current_events() -> int:
    """Spikes since boot that made the hardware throttle. They are too short to show in any clock reading."""
    monitors = [path.parent for path in system_path("/sys/class/hwmon").glob("*/name") if read(path) == "soctherm_oc"]
    return sum(read_number(path) or 0 for monitor in monitors for path in monitor.glob("oc*_event_cnt"))


def thermal_brakes() -> list[Path]:
    """The state files of the cooling devices that work by slowing a clock, which a fan does not."""
    kinds = system_path("/sys/class/thermal").glob("cooling_device*/type")
    return [kind.with_name("cur_state") for kind in kinds if re.search("cpufreq|devfreq|throttle", read(kind))]
