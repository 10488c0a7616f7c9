"""Hooks for ``pytest -m jetson``: its tests skip off a board, and on one they leave a single report to send back."""

import dataclasses
import json
import os
import platform
from pathlib import Path

import pytest

from edgepitch import __version__, jetson

REPORT = "jetson-report.json"
_outcomes = {}


def pytest_ignore_collect(collection_path, config):
    # Other test files may import torch, which a board need not have.
    if config.option.markexpr == "jetson" and collection_path.match("test_*.py"):
        return "mark.jetson" not in collection_path.read_text(encoding="utf-8") or None
    return None


def pytest_collection_modifyitems(items):
    if jetson.identify() is None:
        for item in items:
            if item.get_closest_marker("jetson"):
                item.add_marker(pytest.mark.skip(reason="this machine is not a Jetson"))


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item):
    report = (yield).get_result()
    if item.get_closest_marker("jetson") and (report.when == "call" or not report.passed):
        entry = {"outcome": report.outcome, "details": report.longreprtext, "output": report.capstderr}
        _outcomes[f"{report.nodeid} ({report.when})"] = {**entry, **dict(report.user_properties)}


def pytest_terminal_summary(terminalreporter, config):
    board = jetson.identify()
    if not (board and _outcomes):
        return
    contents = {
        "version": 1,
        "edgepitch": __version__,
        "python": platform.python_version(),
        "board": dataclasses.asdict(board),
        "simulated": bool(os.environ.get("EDGEPITCH_SYSROOT")),
        "tests": _outcomes,
    }
    path = Path(config.invocation_params.dir, REPORT)
    path.write_text(json.dumps(contents, indent=2) + "\n")
    terminalreporter.write_line(f"The board's report is in {path}")
