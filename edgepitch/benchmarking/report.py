"""The result of a benchmark, and its stored form."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any, Optional, Tuple

from edgepitch.benchmarking import presenting
from edgepitch.benchmarking.results import LARGEST, Published, Result
from edgepitch.errors import EdgepitchError
from edgepitch.files import PathLike
from edgepitch.jetson import ClockState
from edgepitch.schema import between, checked, from_table
from edgepitch.stored import read_stored, stored_json, write_stored

FORMAT_VERSION = 1
MAX_ROWS = 1000


@dataclass(frozen=True)
class BenchReport:
    """Printing one gives its tables. ``docs/bench.md`` describes the fields, which are those of the JSON."""

    #: Only what was measured here, so that every row has an ``rtf``.
    results: list[Result]
    #: For each baseline that is not installed, or engine that did not build, the command to run.
    missing: dict[str, str]
    published: list[Published]
    device: str
    hardware: dict[str, Any]
    #: None off a board, as is ``power``.
    clocks: dict[str, Any] | None
    power: dict[str, Any] | None
    threads: int
    batch: int
    audio: dict[str, Any]
    baseline_range_hz: list[float]
    versions: dict[str, str]
    created: str

    def to_json(self) -> str:
        """The text that ``save`` writes."""
        return stored_json(FORMAT_VERSION, self._stored())

    def save(self, path: PathLike) -> None:
        """Write the report as JSON."""
        write_stored(path, FORMAT_VERSION, self._stored())

    @classmethod
    def load(cls, path: PathLike) -> BenchReport:
        """Read a report that this or an earlier release saved."""
        return read_stored(path, "benchmark report", FORMAT_VERSION, _checked_report)

    def plot(self, path: PathLike) -> None:
        """Draw each row's speed and accuracy, in a PNG, SVG or PDF file."""
        presenting.draw(self, path)

    def __str__(self) -> str:
        return presenting.tables(self)

    def _stored(self) -> dict[str, Any]:
        """Rows have ``streams`` only if a group was timed, so that earlier releases can open all other reports."""
        fields = asdict(self)
        for row in fields["results"]:
            if row["streams"] is None:
                del row["streams"]
        return fields


# A report holds its conditions as plain tables. These give the keys that each must have.


@dataclass
class _Hardware:
    cpu: str
    gpu: str | None
    board: str | None
    system: str
    cores: int = between(1, LARGEST)


@dataclass
class _Audio:
    source: str
    files: int = between(1, LARGEST)
    labelled_files: int = between(0, LARGEST)
    seconds: float = between(0, LARGEST)


@dataclass(frozen=True)
class _Clocks(ClockState):
    summary: str = ""


@dataclass
class _Sensor:
    source: str | None
    idle_watts: float | None = between(-LARGEST, LARGEST)


def _checked_report(fields: dict[str, Any]) -> BenchReport:
    for name, least in (("results", 1), ("published", 0)):
        if isinstance(rows := fields.get(name), list) and not least <= len(rows) <= MAX_ROWS:
            raise EdgepitchError(f"{name} has {len(rows)} rows. Give {least} to {MAX_ROWS}.")
    report = from_table(BenchReport, fields)
    from_table(_Hardware, report.hardware, "hardware")
    from_table(_Audio, report.audio, "audio")
    checked(Optional[_Sensor], report.power, "power")
    checked(Tuple[float, float], report.baseline_range_hz, "baseline_range_hz", (0, LARGEST))
    if report.clocks is not None and not from_table(_Clocks, report.clocks, "clocks").summary:
        raise EdgepitchError("The key 'summary' is missing from [clocks]. Add it.")
    return report
