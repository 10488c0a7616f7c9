"""The parsers, on output that owners of real boards have published."""

from operator import attrgetter

import pytest

from edgepitch.jetson import identify, power_modes
from edgepitch.jetson.clocks import parse_show
from edgepitch.jetson.releases import parse_release
from edgepitch.jetson.sensors import parse_tegrastats


def clocks(text):
    state = parse_show(text)
    return state and attrgetter("locked", "cpu_cores", "cpu_mhz", "gpu_mhz", "memory_mhz", "sm_count")(state)


def modes(text):
    offered = power_modes.parse_modes(text)
    return len(offered), power_modes.fastest(offered)[:2]


def refusal(text):
    needs_reboot, reason = power_modes.parse_refusal(text)
    return "reboot" if needs_reboot else reason.split()[:2]


PARSERS = {
    "jetson_clocks_show": clocks,
    "jetson_clocks_store": clocks,
    "nv_tegra_release": lambda text: (parse_release(text).jetpack, parse_release(text).image),
    "nvpmodel_m": refusal,
    "nvpmodel_modes": modes,
    "nvpmodel_q": lambda text: power_modes.parse_query(text)[:2],
    "nvpmodel_q_verbose": lambda text: power_modes.parse_query(text)[:2],
    "tegrastats": lambda text: [tuple(parse_tegrastats(line)) for line in text.splitlines()],
}
EXPECTED = {
    "jetson_clocks_show.agx-orin.jp5.unlocked": (False, 12, 2201.6, 1300.5, 2133, None),
    "jetson_clocks_show.agx-orin.jp6.30w-locked": (True, 8, 1728, 612, 3199, 8),
    "jetson_clocks_show.agx-orin.jp6.30w-unlocked": (False, 8, 1728, 612, 3199, 8),
    "jetson_clocks_show.agx-orin.jp72.locked": (True, 12, 2201.6, 1300.5, 3199, 16),
    "jetson_clocks_show.agx-orin64.jp62.third-party-carrier": (False, 12, 1497.6, 816, 2133, 16),
    "jetson_clocks_show.not-root": None,
    "jetson_clocks_show.orin-nano-named-nx.jp621": (False, 6, 1510.4, 624.75, 2133, 4),
    "jetson_clocks_show.orin-nano-super.jp62.unlocked": (False, 6, 1344, 918, 2133, 8),
    "jetson_clocks_show.orin-nano-super.jp721.unlocked": (False, 6, 1344, 918, 665.6, 8),
    "jetson_clocks_show.orin-nx16.jp5.unlocked": (False, 8, 1984, 918, 2133, None),
    "jetson_clocks_store.prompt": None,
    "nv_tegra_release.r35.3.1": ("5.1.1", "jetpack5"),
    "nv_tegra_release.r36.4.3": ("6.2", "jetpack6"),
    "nv_tegra_release.r36.4.4": ("6.2.1", "jetpack6"),
    "nv_tegra_release.r39.2.0": ("7.2", "jetpack7"),
    "nvpmodel_m.no-stdin-in-container": "reboot",
    "nvpmodel_m.reboot-declined": "reboot",
    "nvpmodel_m.write-error.orin-nano4": ["Error", "writing"],
    "nvpmodel_modes.agx-orin64": (4, (0, "MAXN")),
    "nvpmodel_modes.orin-nano-super.jp721": (3, (2, "MAXN_SUPER")),
    "nvpmodel_q.agx-orin64": (2, "MODE_30W"),
    "nvpmodel_q.orin-nano-super": (1, "25W"),
    "nvpmodel_q_verbose.orin-nano-super.jp62.head": (1, "25W"),
    "tegrastats.agx-orin64.jp5.gr3d2": [(6.831, 729, None, 42.593)],
    "tegrastats.agx-orin64.jp5.load": [(22.430, 2201, 407, 77.281)],
    "tegrastats.agx-orin64.jp6.negative-rail": [(3.818, 1728, None, 37.5)],
    "tegrastats.agx-orin64.jp6": [(6.609, 729, None, 45.625)],
    "tegrastats.agx-orin64.jp72": [(13.907, 2201, 1300, 52.968)],
    "tegrastats.orin-nano-super.jp721": [
        (3.582, 729, 305, 46.843),
        (3.462, 729, 305, 46.562),
        (3.462, 729, 305, 46.781),
    ],
    "tegrastats.orin-nx16.jp5": [(5.299, 729, 611, 48.875)],
    "tegrastats.orin-nx16.jp62": [(4.304, 729, None, 45.843)],
}


@pytest.fixture
def captures(shared, simulate_board):
    simulate_board(None)
    return shared / "jetson-captures"


def test_every_capture_has_an_expectation(captures):
    assert {path.stem for path in captures.iterdir()} == {*EXPECTED, "compatible.agx-orin64", "README"}


@pytest.mark.parametrize("name", EXPECTED)
def test_capture(captures, name):
    assert PARSERS[name.split(".")[0]]((captures / f"{name}.txt").read_text()) == EXPECTED[name]


def test_device_tree(captures, simulate_board):
    board = simulate_board("orin-nx")
    board.path("/proc/device-tree/compatible").write_bytes((captures / "compatible.agx-orin64.bin").read_bytes())
    assert (identify().module, identify().number) == ("AGX Orin 64GB", "p3701-0005")
