"""The result of a benchmark, and its stored form."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

from edgepitch.benchmarking import presenting
from edgepitch.benchmarking.results import Published, Result
from edgepitch.files import PathLike
from edgepitch.stored import read_stored, stored_json, write_stored

FORMAT_VERSION = 1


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
        return stored_json(FORMAT_VERSION, asdict(self))

    def save(self, path: PathLike) -> None:
        """Write the report as JSON."""
        write_stored(path, FORMAT_VERSION, asdict(self))

    @classmethod
    def load(cls, path: PathLike) -> BenchReport:
        """Read a report that this or an earlier release saved."""

        def build(stored: dict[str, Any]) -> BenchReport:
            results = [Result.from_stored(row) for row in stored["results"]]
            published = [Published(**row) for row in stored["published"]]
            return cls(**{**stored, "results": results, "published": published})

        return read_stored(path, "benchmark report", FORMAT_VERSION, build)

    def plot(self, path: PathLike) -> None:
        """Draw each row's speed and accuracy, in a PNG, SVG or PDF file."""
        presenting.draw(self, path)

    def __str__(self) -> str:
        return presenting.tables(self)
