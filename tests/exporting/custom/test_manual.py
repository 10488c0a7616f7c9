"""Every file and command on the page "Bring your own model", with its example."""

import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile

from edgepitch.exporting.core.sample_audio import scale_of_tones
from tests.exporting.custom.test_onnx_file import write_theirs
from tests.exporting.custom.user_models import harmonic_templates
from tests.simulated_gpu import simulated_gpu

ROOT = Path(__file__).parents[3]
PAGE = (ROOT / "docs" / "own-model.md").read_text(encoding="utf-8")


def test_the_page_runs_from_top_to_bottom(cli, brief, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "examples" / "causal", tmp_path / "causal"))
    monkeypatch.syspath_prepend(".")
    monkeypatch.setattr("edgepitch.benchmarking.timing.SHORTEST_RUN_SECONDS", 0)
    monkeypatch.setattr("edgepitch.benchmarking.timing.LIVE_CALLS", 10)
    files = dict(re.findall(r'^```\w+ title="(.*?)"\n(.*?)^```$', PAGE, re.MULTILINE | re.DOTALL))
    assert files["spec.toml"] == Path("spec.toml").read_text()
    templates = harmonic_templates(60 * 2 ** (np.arange(200) / 48), 1024, 16000)
    write_theirs(Path("theirs.onnx"), templates, hop=160, window=np.hanning(1024), floor=1e-6)
    soundfile.write("voice.wav", scale_of_tones(16000, 16000), 16000)

    printed = {}
    for program, *words in map(shlex.split, re.findall(r"^(?:edgepitch|python) .*", PAGE, re.MULTILINE)):
        if program == "python":
            printed[words[0]] = subprocess.check_output(
                [sys.executable, *words, *["400"] * (len(words) == 1)], text=True
            )
            continue
        with simulated_gpu("8.5"):
            outcome = cli(*words, *["--device", "cpu"] * (words[0] == "bench"))
        assert outcome.code == 0, (words, outcome)
        printed.setdefault(words[0], outcome.out)
    assert "streaming: exact" in printed["export"]
    assert float(printed["live.py"].splitlines()[90].split()[2]) == pytest.approx(400, abs=6)
    assert np.loadtxt("voice.csv", delimiter=",", skiprows=1)[90, 1] == pytest.approx(400, abs=6)
    assert "causal.pytorch" in printed["bench"] and re.search(r"causal.int8: \d+% of its arithmetic", printed["bench"])

    Path("export_mine.py").write_text(files["export_mine.py"].replace("assert not report.warnings", ""))
    assert runpy.run_path("export_mine.py")["report"].paths["fp32"] == Path("out/net.fp32.onnx")
    del sys.modules["network"]
