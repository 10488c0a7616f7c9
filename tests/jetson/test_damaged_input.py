"""Whatever the board's tools print, and whatever is left in our records, there is a result or an EdgepitchError."""

import json
import random
import re

import pytest

from edgepitch import jetson
from edgepitch.errors import EdgepitchError
from edgepitch.jetson import power_modes, record
from edgepitch.jetson.clocks import ClockState, parse_show, sysfs_clocks
from edgepitch.jetson.identity import module_number
from edgepitch.jetson.releases import parse_release
from edgepitch.jetson.sensors import Sysfs, over_current_events, parse_tegrastats
from edgepitch.jetson.system import ToolResult, run_tool
from tests.mutations import refusals, with_bytes_changed, with_one_field_changed

TEGRASTATS = "RAM 1/2MB CPU [3%@729,off] GR3D_FREQ 0%@[305] cpu@45.3C gpu@-256C VDD_IN 4000mW/4000mW VDD_SOC -1mW/1mW"
RECORD = {"version": 1, "boot": "first-boot", "locked": False, "mode": 3, "switched_to": 0}


def damaged(text, count):
    """Seeded changes of bytes, and each number in turn at sizes that no real one has."""
    yield from (data.decode(errors="replace") for data in with_bytes_changed(text.encode(), count))
    for number in re.finditer(r"\d+", text):
        yield from (text[: number.start()] + "9" * digits + text[number.end() :] for digits in (12, 400, 5000))


def test_the_parsers_of_the_boards_tools(simulate_board):
    board = simulate_board("orin-nx")
    outputs = {
        parse_show: run_tool("jetson_clocks", "--show").output,
        power_modes.parse_query: run_tool("nvpmodel", "-q").output,
        power_modes.parse_refusal: run_tool("nvpmodel", "-m", "0").output,
        lambda text: power_modes.fastest(power_modes.parse_modes(text)): board.get("/etc/nvpmodel.conf"),
        parse_release: board.get("/etc/nv_tegra_release"),
        module_number: board.get("/proc/device-tree/compatible"),
        parse_tegrastats: TEGRASTATS,
    }
    for parse, output in outputs.items():
        assert parse(output)
        for text in damaged(output, 150):
            assert "inf" not in re.findall(r"=(\w+)", repr(parse(text)))


def test_the_readers_of_the_boards_files(simulate_board):
    board = simulate_board("orin-nx")
    board.path("/proc/device-tree/compatible").unlink()  # so that the memory size is read too
    files = sorted(path for top in ("/sys", "/proc") for path in board.path(top).rglob("*") if path.is_file())
    for file in files:
        original = file.read_text()
        texts = list(damaged(original, 2))
        for text in (texts[-1], random.Random(file.name).choice(texts)):
            file.write_text(text)
            assert jetson.identify() and str(sysfs_clocks()) and Sysfs(0.1).sample()
            assert isinstance(over_current_events(), int)
        file.write_text(original)


def test_a_clock_record_with_any_field_changed_is_restored_or_refused(simulate_board, monkeypatch):
    board, asked = simulate_board("orin-nx", "MAXN"), []
    monkeypatch.setattr(power_modes, "current_mode", lambda: power_modes.Mode(0, "MAXN"))
    monkeypatch.setattr(power_modes, "switch_to", asked.append)
    monkeypatch.setattr(record, "run_tool", lambda *_, **__: ToolResult(True, ""))
    monkeypatch.setattr(record, "read_clocks", ClockState)

    def restore(fields):
        board.put("/var/lib/edgepitch/clocks.json", json.dumps(fields))
        opened = record.ClockRecord()
        try:
            opened.restore()
        finally:
            opened.close()

    assert refusals(restore, with_one_field_changed(RECORD)) > 80
    assert asked and all(type(mode) is int and 0 <= mode <= power_modes.MAX_MODE_ID for mode in asked)
    with pytest.raises(EdgepitchError, match=r"mode is '3'.*sudo rm"):
        restore({**RECORD, "mode": "3"})


def test_the_hosts_clocks_with_any_field_changed_are_shown_or_refused():
    state = ClockState(True, "this run", "15W", "MAXN", 4, 1420.8, 612.0, 3199.0, 4, ("a note",))
    assert ClockState.from_json(state.to_json()) == state
    changed = map(json.dumps, with_one_field_changed(json.loads(state.to_json())))
    assert refusals(lambda text: str(ClockState.from_json(text)), changed) > 150
