"""Power, clocks, temperature and throttling over a stretch of work."""

from __future__ import annotations

import contextlib
import threading
import time
from dataclasses import dataclass
from typing import Iterable, Iterator

from edgepitch.errors import EdgepitchError, unknown
from edgepitch.jetson.clocks import sysfs_clocks
from edgepitch.jetson.sensors import SOURCES, Sample, Sensors, Sysfs, over_current_events, reports_power, thermal_brakes
from edgepitch.jetson.system import read_number

_FIRST_SAMPLE_SECONDS = 3.0
# Clock readings are measured, and jitter by a few per cent.
_SLOWED_BELOW = 0.9


@dataclass
class Reading:
    """Means over one window. Whatever had no sample in it is None."""

    seconds: float = 0.0
    samples: int = 0
    #: The whole module's draw, which is less than the wall's.
    watts: float | None = None
    cpu_mhz: float | None = None
    gpu_mhz: float | None = None
    peak_celsius: float | None = None
    #: Each sign that the board slowed itself down, in words.
    throttling: tuple[str, ...] = ()


class PowerMonitor:
    """Samples the board during a window, and costs nothing between windows.

    >>> with PowerMonitor() as monitor:
    ...     idle = monitor.idle()
    ...     with monitor.window() as reading:
    ...         work()

    ``source`` is ``sysfs``, ``tegrastats``, ``jtop``, or ``auto`` for the first of them that reports power. The
    power sensor is slow, so a window should hold a second or more of steady work.
    """

    def __init__(self, source: str = "auto", *, interval: float = 0.1) -> None:
        if source != "auto" and source not in SOURCES:
            raise unknown("sensor source", source, ["auto", *SOURCES])
        self._interval = interval
        #: The source in use. If it is None, ``problem`` says why, and readings hold all but the watts.
        self.source: str | None = None
        self.problem: str | None = None
        self._sensors = self._open(list(SOURCES) if source == "auto" else [source])
        if self.problem and source != "auto":
            raise EdgepitchError(self.problem)

    def _open(self, names: list[str]) -> Sensors:
        failures = []
        for name in names:
            try:
                with contextlib.ExitStack() as trial:
                    sensors = trial.enter_context(contextlib.closing(SOURCES[name](self._interval)))
                    if reports_power(sensors, _FIRST_SAMPLE_SECONDS + self._interval):
                        trial.pop_all()
                        self.source = name
                        return sensors
                failures.append(f"{name} shows no power rails; check that the ina3221 driver is loaded.")
            except EdgepitchError as error:
                failures.append(str(error))
        self.problem = "Power cannot be measured. " + " ".join(failures)
        return Sysfs(self._interval)

    def __enter__(self) -> PowerMonitor:
        return self

    def __exit__(self, *_: object) -> None:
        self._sensors.close()

    def watts(self) -> float | None:
        """The module's draw just now, or None if there is no new reading of it."""
        sample = self._sensors.sample()
        return sample.watts if sample else None

    def idle(self, seconds: float = 1.0) -> Reading:
        """Do nothing for a while, and return what the board drew meanwhile."""
        with self.window() as reading:
            time.sleep(seconds)
        return reading

    @contextlib.contextmanager
    def window(self) -> Iterator[Reading]:
        """Yield a reading that is filled in when the block ends."""
        clocks, brakes, spikes = sysfs_clocks(), thermal_brakes(), over_current_events()
        samples: list[Sample] = []
        braked, finished = threading.Event(), threading.Event()

        def sample_until_finished() -> None:
            last = False
            while not last:
                last = finished.wait(self._interval)
                sample = self._sensors.sample()
                if sample:
                    samples.append(sample)
                if any(map(read_number, brakes)):
                    braked.set()

        self._sensors.sample()  # Drop whatever was reported before the window.
        sampler = threading.Thread(target=sample_until_finished, name="edgepitch-sensors", daemon=True)
        reading, start = Reading(), time.monotonic()
        sampler.start()
        try:
            yield reading
        finally:
            reading.seconds = time.monotonic() - start
            finished.set()
            sampler.join()
        reading.samples = len(samples)
        # The sensor lags by some tenths of a second, so the early samples still show what went before.
        reading.watts = _mean(sample.watts for sample in samples[len(samples) // 2 :])
        reading.cpu_mhz = _mean(sample.cpu_mhz for sample in samples)
        reading.gpu_mhz = _mean(sample.gpu_mhz for sample in samples)
        reading.peak_celsius = max((sample.celsius for sample in samples if sample.celsius is not None), default=None)
        spikes = over_current_events() - spikes
        signs = [f"{spikes} over-current events" if spikes > 0 else "", "thermal throttling" if braked.is_set() else ""]
        if clocks.locked:
            signs += [_slowed("CPU", reading.cpu_mhz, clocks.cpu_mhz), _slowed("GPU", reading.gpu_mhz, clocks.gpu_mhz)]
        reading.throttling = tuple(filter(None, signs))


def _mean(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return sum(known) / len(known) if known else None


def _slowed(part: str, mhz: float | None, locked_mhz: float | None) -> str:
    if mhz and locked_mhz and mhz < _SLOWED_BELOW * locked_mhz:
        return f"the {part} averaged {mhz:.0f} MHz although locked at {locked_mhz:.0f} MHz"
    return ""
