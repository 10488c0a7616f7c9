import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import edgepitch
from edgepitch.networks.catalogue import CATALOGUE
from edgepitch.networks.cost import catalogue_text
from edgepitch.networks.registry import network_classes
from edgepitch.reporting.columns import significant

#: Parameters, and millions of MACs per frame.
KNOWN = {
    "etri": (5_602_293, 87.4),
    "harmof0": (372_865, 130.6),
    "mf-pam": (362_479, 0.36),
    "mf-pam-s": (213_487, 0.28),
    "cnn-lstm": (1_793_772, 258.4),
    "da-net": (43_916_136, 2819),
    "crepe": (22_239_976, 1410),
    "crepe-tiny": (486_552, 36.8),
    "crepe++": (25_046_560, 1412),
    "deepf0": (5_007_336, 4371),
    "deepf0++": (8_268_320, 4373),
    "fcnf0": (6_676_518, 195.3),
    "fcnf0++": (8_934_624, 197.3),
}
NEW_NETWORK = """
from torch import nn
from edgepitch.networks.blocks.frame_wise import FrameWise, describe_plus_plus

class Linear(FrameWise):
    paper = "none"

    def __init__(self, name):
        super().__init__(name)
        self.description = describe_plus_plus(name, {})
        self.head = nn.Linear(1024, 1440, bias=False)

    def score(self, samples):
        return self.head(samples.flatten(1))

NETWORKS = {"linear": Linear}
"""


@pytest.fixture(scope="module")
def extended_package(tmp_path_factory):
    """A folder with a copy of the package that has one more network file."""
    folder = tmp_path_factory.mktemp("extended")
    shutil.copytree(Path(edgepitch.__file__).parent, folder / "edgepitch", ignore=shutil.ignore_patterns("bundled"))
    (folder / "edgepitch" / "networks" / "zoo" / "linear.py").write_text(NEW_NETWORK)
    return folder


def listed_from(folder, first=""):
    code = f"import sys\n{first}\nfrom edgepitch.cli import main\nmain(['models', '--json'])"
    done = subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True, check=True)
    return {entry["name"]: entry for entry in json.loads(done.stdout)}, done.stderr


def test_the_catalogue_is_current():
    assert CATALOGUE.read_text() == catalogue_text(), "Run: python -m edgepitch.networks.cost"
    assert [summary.name for summary in edgepitch.models()] == sorted(network_classes())


@pytest.mark.parametrize("name", KNOWN)
def test_size_and_cost_are_the_known_ones(name):
    (summary,) = (summary for summary in edgepitch.models() if summary.name == name)
    parameters, millions = KNOWN[name]
    assert summary.parameters == parameters
    assert summary.macs_per_frame / 1e6 == pytest.approx(millions, rel=1e-3, abs=0.005)
    assert summary.macs_per_second == pytest.approx(summary.macs_per_frame / summary.hop)


def test_the_table_fits_a_terminal_and_cites_each_paper(cli):
    lines = cli("models").out.splitlines()
    assert max(map(len, lines)) <= 80
    *figures, citation = next(line for line in lines if line.startswith("etri")).split()
    assert figures == ["etri", "5,602,293", "87.4", "8.74", "62", "8", "10"]
    assert any(line.startswith(f"{citation} Jeong") for line in lines)


@pytest.mark.parametrize("name", [*KNOWN, "combnet"])
def test_the_docs_quote_the_catalogue(name):
    (summary,) = (summary for summary in edgepitch.models() if summary.name == name)
    cost = significant(summary.macs_per_second / 1e9)
    page = (Path(__file__).parents[2] / "docs" / "models.md").read_text(encoding="utf-8")
    assert f"| `{name}` | {summary.parameters:,} | {cost} | {summary.look_ahead * 1000:.0f} |" in page


def test_a_new_network_file_is_listed(extended_package):
    entry = listed_from(extended_package)[0]["linear"]
    assert entry["parameters"] == entry["macs_per_frame"] == 1024 * 1440


def test_without_torch_the_catalogue_is_listed_and_a_new_file_is_mentioned(extended_package):
    listed, warning = listed_from(extended_package, first="sys.modules['torch'] = None")
    assert set(listed) == set(network_classes())
    assert "linear.py" in warning
