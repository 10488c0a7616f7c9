"""``edgepitch models``: the networks on offer."""

from __future__ import annotations

import dataclasses
import json

import typer

from edgepitch.networks import NetworkSummary, models
from edgepitch.reporting.columns import columns, paragraph, significant


def _table(summaries: list[NetworkSummary]) -> str:
    papers = list(dict.fromkeys(summary.paper for summary in summaries))
    header = [
        ("", "", "MMAC per", "GMAC per", "look-ahead", "rate", "hop", ""),
        ("network", "parameters", "frame", "second", "ms", "kHz", "ms", "paper"),
    ]
    rows = [
        (
            summary.name,
            f"{summary.parameters:,}",
            significant(summary.macs_per_frame / 1e6),
            significant(summary.macs_per_second / 1e9),
            f"{summary.look_ahead * 1000:.0f}",
            f"{summary.sample_rate / 1000:g}",
            f"{summary.hop * 1000:g}",
            f"[{papers.index(summary.paper) + 1}]",
        )
        for summary in summaries
    ]
    references = (paragraph(f"[{number}] {paper}") for number, paper in enumerate(papers, start=1))
    return "\n".join([columns([*header, *rows], header_rows=2), "", *references])


def command(as_json: bool = typer.Option(False, "--json", help="Print JSON, with each network's settings.")) -> None:
    """List the networks that can be trained and exported, with their size, cost, look-ahead and paper."""
    summaries = models()
    print(json.dumps([*map(dataclasses.asdict, summaries)], indent=2) if as_json else _table(summaries))
