"""A benchmark as text and as a chart. Both say what the figures were measured on, and what they were not."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Callable, Sequence

from edgepitch.backends.tensorrt.layers import summary
from edgepitch.benchmarking.results import STAGES, Result
from edgepitch.files import PathLike
from edgepitch.reporting.charts import chart, literal, style_for_bars
from edgepitch.reporting.columns import columns, counted, figure, paragraph, significant

if TYPE_CHECKING:
    from edgepitch.benchmarking.report import BenchReport

_KIND_COLOURS = {"GPU": "C2", "CPU": "C0", "eager PyTorch": "C1", "DSP baseline": "0.6"}


def tables(report: BenchReport) -> str:
    """The whole report as text of 80 columns."""
    parts = [_lines(_conditions(report)), _speed(report), _live_and_power(report), _streams(report), _published(report)]
    return "\n\n".join(filter(None, [*parts, _lines(_notes(report))]))


def _lines(texts: Sequence[str]) -> str:
    return "\n".join(map(paragraph, texts))


def _conditions(report: BenchReport) -> list[str]:
    hardware, audio = report.hardware, report.audio
    files = counted(audio["files"], "file")
    lines = [
        f"Board: {hardware['board']}; {report.clocks['summary']}" if report.clocks else "",
        f"GPU: {hardware['gpu']}" if hardware["gpu"] else "",
        f"CPU: {hardware['cpu']}; {counted(report.threads, 'thread')} on {counted(hardware['cores'], 'core')}",
        f"Audio: {audio['source']}, {audio['seconds']:.1f} s in {files}; batch {report.batch}",
    ]
    return list(filter(None, lines))


def _label(result: Result) -> str:
    marks = ["untrained"] * (result.trained is False) + ["throttled"] * bool(result.power and result.power.throttling)
    return f"{result.name} ({', '.join(marks)})" if marks else result.name


def _speed(report: BenchReport) -> str:
    rows = [
        ["", "RTF", "spread", "x real", "RPA", "load", "front", "pred.", "dec.", "other"],
        ["", "", "%", "time", *["%"] * (1 + len(STAGES))],
    ]
    for result in report.results:
        speed = [significant(result.rtf), figure(result.rtf_std / result.rtf, ".1f", 100), significant(1 / result.rtf)]
        shares = [figure(result.stages[stage] or None, ".0f", 100) for stage in STAGES]
        rows.append([_label(result), *speed, figure(result.rpa, ".1f", 100), *shares])
    rows += [[name, "missing", *[""] * (len(rows[0]) - 2)] for name in report.missing]
    return columns(rows, header_rows=2)


def _live_and_power(report: BenchReport) -> str:
    rows = [["", "live p50", "live p99", "delay"], ["", "ms", "ms", "ms"]]
    if report.power:
        rows = [[*rows[0], "power", "idle", "J per s"], [*rows[1], "W", "W", "of audio"]]
    for result in report.results:
        live, power = result.latency, result.power
        row = [significant(live.p50_ms), significant(live.p99_ms), f"{live.delay_ms:.0f}"] if live else ["-"] * 3
        if report.power and power:
            idle = report.power["idle_watts"]
            row += [figure(power.watts, ".2f"), figure(idle, ".2f"), significant(power.joules_per_audio_second)]
        if live or power:
            rows.append([_label(result), *row])
    return columns(rows, header_rows=2)


def _streams(report: BenchReport) -> str:
    groups = [(result, result.streams) for result in report.results if result.streams]
    if not groups:
        return ""
    rows = [["", "streams", "push p50", "push p99", "streams", "J per s"], ["", "", "ms", "ms", "carried", "of each"]]
    for result, group in groups:
        times = map(significant, (group.latency.p50_ms, group.latency.p99_ms))
        rows.append(
            [
                _label(result),
                str(group.count),
                *times,
                str(int(group.carried)),
                significant(group.joules_per_stream_second),
            ]
        )
    return columns([row if report.power else row[:-1] for row in rows], header_rows=2)


def _published(report: BenchReport) -> str:
    if not report.published:
        return ""
    rows = [
        [f"{row.name} on the {row.processor.upper()} (published)", significant(row.rtf)] for row in report.published
    ]
    source = paragraph(f"Source: {report.published[0].source}.")
    return f"{columns([['Published for this board, not measured here', 'RTF'], *rows])}\n{source}"


def _notes(report: BenchReport) -> list[str]:
    notes = [
        "RTF is the time to load, predict and decode, over the audio's duration: the mean of "
        f"{len(report.results[0].runs)} runs after a warm-up. Spread is their standard deviation. The last five "
        "columns share the time out among loading, the front end, predicting, decoding and the rest."
    ]
    if any(result.streams for result in report.results):
        notes.append("Streams carried is how many the device keeps up with, in such groups and with no time to spare.")
    if report.audio["labelled_files"] < report.audio["files"]:
        notes.append(f"RPA needs labels, which {report.audio['labelled_files']} of the files have.")
    if any(result.network is None for result in report.results):
        notes.append("The baselines searched {:g} to {:g} Hz.".format(*report.baseline_range_hz))
    for result in report.results:
        if "int8-cpu" in result.backend:
            notes.append(f"{result.name}: ran as its int8-cpu file, the form that the CPU's kernels want.")
        if result.int8_share is not None:
            notes.append(f"{result.name}: {result.int8_share:.0%} of its arithmetic is in INT8.")
        if engine := result.engine:
            notes.append(
                f"{result.name}: {engine.cents:.2f} cents from ONNX Runtime; layers: {summary(engine.layers)}."
            )
    return notes + [f"{name}: missing. Run: {command}" for name, command in report.missing.items()]


def _kind(result: Result) -> str:
    if result.network is None:
        return "DSP baseline"
    return "eager PyTorch" if result.backend == "pytorch" else result.processor.upper()


def draw(report: BenchReport, path: PathLike) -> None:
    """Write a chart of each row's speed, accuracy and energy."""
    results = report.results
    labels = [*map(_label, results), *(f"{row.name}, {row.processor.upper()} (published)" for row in report.published)]
    title = "\n".join(textwrap.fill(line, 110) for line in _conditions(report))
    panels: dict[str, Callable[[Result], float | None]] = {
        "RPA at 50 cents, %": lambda result: None if result.rpa is None else 100 * result.rpa,
        "Joules per second\nof audio": lambda result: result.power.joules_per_audio_second if result.power else None,
    }
    panels = {name: value for name, value in panels.items() if any(value(result) is not None for result in results)}
    colours = [_KIND_COLOURS[_kind(result)] for result in results]
    with chart(path, 7.5 + 0.07 * max(map(len, labels)), 1.9 + 0.28 * len(labels)) as page:
        widths = {"width_ratios": [2.2] + [1] * len(panels)}
        speed, *others = page.subplots(1, 1 + len(panels), sharey=True, squeeze=False, gridspec_kw=widths)[0]
        # On a logarithmic axis a bar's length would mean nothing, so speeds are dots.
        for kind, colour in _KIND_COLOURS.items():
            if rows := [(1 / r.rtf, row, r.rtf_std / r.rtf**2) for row, r in enumerate(results) if _kind(r) == kind]:
                times, places, spreads = zip(*rows)
                speed.errorbar(times, places, xerr=spreads, fmt="o", color=colour, label=kind)
        speeds = [1 / rtf for rtf in [*(result.rtf for result in results), *(row.rtf for row in report.published)]]
        if report.published:
            places = tuple(range(len(results), len(labels)))
            speed.plot(speeds[len(results) :], places, "o", color="0.3", mfc="white", label="published, not measured")
        for row, times_real in enumerate(speeds):
            speed.annotate(significant(times_real), (times_real, row), (8, 3), textcoords="offset points", fontsize=8)
        speed.set(xscale="log", xlim=(min(0.8, min(speeds) / 1.5), 3 * max(speeds)), ylim=(len(labels) - 0.4, -0.7))
        speed.set_yticks(range(len(labels)), [literal(label) for label in labels])
        speed.set_xlabel("Times real time (1 / RTF)")
        speed.xaxis.set_major_formatter("{x:g}")
        speed.grid(axis="y", color="0.95")
        style_for_bars(speed)
        for axes, (name, value) in zip(others, panels.items()):
            values = [value(result) for result in results]
            bars = axes.barh(range(len(results)), [number or 0 for number in values], color=colours)
            axes.bar_label(bars, [significant(number) for number in values], padding=2, fontsize=8)
            axes.set_xlabel(name)
            axes.margins(x=0.3)
            style_for_bars(axes)
        page.suptitle(literal(title), x=0.01, ha="left", fontsize=9)
        page.legend(loc="outside lower center", ncols=5, frameon=False, fontsize=9)
