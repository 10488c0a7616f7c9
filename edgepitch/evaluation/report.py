"""The result of an evaluation: as objects, as JSON, as tables and as a chart."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any, Sequence

from edgepitch.errors import EdgepitchError
from edgepitch.evaluation.metrics import Accuracy
from edgepitch.files import PathLike
from edgepitch.reporting.charts import chart, literal, style_for_bars
from edgepitch.reporting.columns import columns, counted, figure, paragraph
from edgepitch.schema import from_table, sized
from edgepitch.stored import read_stored, stored_json, write_stored

FORMAT_VERSION = 1
POOLED = "pooled"

# Each column's field and its two lines of heading.
_PITCH_COLUMNS = (
    ("rpa_50", "RPA", "50"),
    ("rpa_25", "RPA", "25"),
    ("rpa_10", "RPA", "10"),
    ("rca_50", "RCA", "50"),
    ("rca_25", "RCA", "25"),
    ("rca_10", "RCA", "10"),
    ("mean_cents", "mean", "cents"),
    ("gross_errors", "gross", "errors"),
    ("octave_errors", "octave", "errors"),
)
_VOICING_COLUMNS = (
    ("voicing_recall", "voicing", "recall"),
    ("voicing_false_alarms", "false", "alarms"),
    ("voiced_to_unvoiced", "V to U", "errors"),
    ("unvoiced_to_voiced", "U to V", "errors"),
    ("overall_accuracy", "overall", "accuracy"),
    ("pitch_f1", "pitch", "F1"),
)
_CHARTED = {"rpa_50": "RPA at 50 cents, %", "rpa_10": "RPA at 10 cents, %", "pitch_f1": "Pitch F1, %"}


@dataclass(frozen=True)
class Score(Accuracy):
    """One tracker on one data set, or on all of them (``dataset`` is "pooled"), at one SNR (None is clean)."""

    name: str
    dataset: str
    snr: float | None
    recordings: int
    seconds: float
    #: Only in ``EvalReport.speakers``.
    speaker: str | None = None


@dataclass(frozen=True)
class TrackerInfo:
    """A model or a baseline that was scored."""

    name: str
    #: The back end, or a baseline's library.
    backend: str
    #: Where the weights came from, and whether they are trained. A baseline has neither.
    weights: str | None = None
    trained: bool | None = None


Entrant = TrackerInfo  # its name in the first release's pickles


@dataclass(frozen=True)
class _Settings:
    """What ``EvalReport.settings`` holds."""

    datasets: list[str]
    split: str | None
    noise: str | None
    seed: Any
    fmin: float | None
    fmax: float | None
    baseline_range_hz: tuple[float, float]
    ptdb_first_label: float
    rooms: str | None = None


@dataclass(frozen=True)
class EvalReport:
    """The scores of one evaluation, and what is needed to repeat it. ``str`` gives its tables."""

    results: list[Score] = sized(1, 100_000)
    trackers: list[TrackerInfo] = sized(1, 1000)
    #: For each baseline that is not installed, the command that installs it.
    missing: dict[str, str] = sized(0, 1000)
    settings: dict[str, Any] = sized(0, 1000)
    versions: dict[str, str] = sized(0, 1000)
    #: The same scores for each speaker or singer, where a data set names them.
    speakers: list[Score] | None = sized(0, 1_000_000, default=None)

    def to_json(self) -> str:
        return stored_json(FORMAT_VERSION, asdict(self))

    def save(self, path: PathLike) -> None:
        """Write the report as JSON."""
        write_stored(path, FORMAT_VERSION, asdict(self))

    @classmethod
    def load(cls, path: PathLike) -> EvalReport:
        """Read a report that this or an earlier release saved."""
        return read_stored(path, "report of accuracy", FORMAT_VERSION, cls._from_stored)

    @classmethod
    def _from_stored(cls, stored: dict[str, Any]) -> EvalReport:
        report = from_table(cls, stored)
        from_table(_Settings, report.settings, "settings")
        names = [info.name for info in report.trackers]
        for key, scores in (("results", report.results), ("speakers", report.speakers or [])):
            if [score.name for score in scores] != names * (len(scores) // len(names)):
                raise EdgepitchError(
                    f"{key} does not list the trackers in order for each data set. Run the evaluation again."
                )
        return report

    def __str__(self) -> str:
        notes = ["Figures are percentages, except for mean cents."]
        if self.settings["split"]:
            notes.append(f"Scored on the test part of {self.settings['split']}.")
        if self.settings.get("rooms"):
            notes.append(f"Each recording was played in one of the rooms of {self.settings['rooms']}.")
        for info in self.trackers:
            if info.weights:
                untrained = "" if info.trained else "UNTRAINED, "
                notes.append(f"{info.name}: {info.backend}; weights: {untrained}{info.weights}")
        if any(info.weights is None for info in self.trackers):
            notes.append("The baselines searched {:g} to {:g} Hz.".format(*self.settings["baseline_range_hz"]))
        notes += [f"{name}: missing. Run: {command}" for name, command in self.missing.items()]
        tables = [self._table(_PITCH_COLUMNS), self._table(_VOICING_COLUMNS), self._speakers_table()]
        return "\n\n".join([*filter(None, tables), "\n".join(map(paragraph, notes))])

    def plot(self, path: PathLike) -> None:
        """Draw RPA and pitch F1 as bars, in a PNG, SVG or PDF file."""
        sections = self._sections()
        names = [literal(info.name) for info in self.trackers]
        with chart(path, 8 + 0.07 * max(map(len, names)), 0.5 + len(sections) * (0.55 + 0.24 * len(names))) as page:
            grid = page.subplots(len(sections), len(_CHARTED), sharex=True, sharey="row", squeeze=False)
            colours = ["C0" if info.weights else "0.6" for info in self.trackers]
            for panels, scores in zip(grid, sections):
                for axes, field in zip(panels, _CHARTED):
                    values = [getattr(score, field) for score in scores]
                    bars = axes.barh(names, [100 * (value or 0) for value in values], color=colours)
                    axes.bar_label(bars, [figure(value, ".1f", 100) for value in values], padding=2, fontsize=8)
                    axes.set(xlim=(0, 114), xticks=range(0, 101, 25))
                    style_for_bars(axes)
                panels[0].invert_yaxis()
                panels[0].set_title(literal(self._heading(scores[0])), loc="left", fontsize=10, weight="bold")
            for axes, label in zip(grid[-1], _CHARTED.values()):
                axes.set_xlabel(label)

    def _sections(self) -> list[list[Score]]:
        """Scores by set and SNR. A pool of one set would only repeat it."""
        count, ratios = len(self.trackers), len({score.snr for score in self.results})
        sections = [self.results[start : start + count] for start in range(0, len(self.results), count)]
        # The pool comes last. It is known by its place, since a set's folder may have the same name.
        return sections[:ratios] if len(sections) == 2 * ratios and sections[-1][0].dataset == POOLED else sections

    def _heading(self, score: Score) -> str:
        noise = "" if score.snr is None else f", {score.snr:g} dB SNR ({self.settings['noise']})"
        room = ", in rooms" if self.settings.get("rooms") else ""
        return f"{score.dataset}{room}{noise}: {counted(score.recordings, 'file')}, {score.seconds:.0f} s"

    def _table(self, layout: Sequence[tuple[str, str, str]]) -> str:
        names, *headings = zip(*layout)
        rows = [["", *heading] for heading in headings]
        for scores in self._sections():
            rows.append([self._heading(scores[0])])
            rows += [[f"  {score.name}", *(_shown(score, name) for name in names)] for score in scores]
        return columns(rows, header_rows=2)

    def _speakers_table(self) -> str:
        count, rows = len(self.trackers), []
        by_speaker = [(self.speakers or [])[at : at + count] for at in range(0, len(self.speakers or []), count)]
        for whole, *_ in self._sections():
            own = [scores for scores in by_speaker if (scores[0].dataset, scores[0].snr) == (whole.dataset, whole.snr)]
            if len(own) > 1:
                rows.append([self._heading(whole)])
                rows += [[f"  {each[0].speaker}", *(_shown(score, "pitch_f1") for score in each)] for each in own]
        heading = ["pitch F1 by speaker", *(info.name for info in self.trackers)]
        return columns([heading, *rows], header_rows=1) if rows else ""


def _shown(score: Score, field: str) -> str:
    value = getattr(score, field)
    return figure(value, ".1f") if field == "mean_cents" else figure(value, ".2f", 100)
