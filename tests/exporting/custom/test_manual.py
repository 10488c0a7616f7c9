"""Every file and command on the page "Bring your own model"."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import numpy as np
import soundfile
import torch

from edgepitch.exporting.core.sample_audio import scale_of_tones
from tests.evaluation import corpus
from tests.exporting.custom.test_onnx_file import write_theirs
from tests.exporting.custom.user_models import harmonic_templates
from tests.simulated_gpu import simulated_gpu

PAGE = (Path(__file__).parents[3] / "docs" / "own-model.md").read_text(encoding="utf-8")


def test_the_page_runs_from_top_to_bottom(cli, brief, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("edgepitch.benchmarking.timing.SHORTEST_RUN_SECONDS", 0)
    monkeypatch.setattr("edgepitch.benchmarking.timing.LIVE_CALLS", 10)
    for name, text in re.findall(r'^```\w+ title="(.*?)"\n(.*?)^```$', PAGE, re.MULTILINE | re.DOTALL):
        Path(name).write_text(text)
    templates = harmonic_templates(32.7 * 2 ** (np.arange(360) / 60), 1024, 16000)
    torch.save({"window": torch.hann_window(1024), **templates.state_dict(prefix="head.")}, "last.pt")
    write_theirs(tmp_path / "theirs.onnx", templates, hop=160, window=np.hanning(1024), floor=1e-6)
    soundfile.write("voice.wav", scale_of_tones(16000, 16000), 16000)
    corpus.plain(tmp_path / "labelled")

    commands = re.findall(r"^edgepitch (.*)", PAGE, re.MULTILINE)
    assert len(commands) == 6
    with simulated_gpu("8.5"):
        for command in commands:
            outcome = cli(*shlex.split(command))
            assert outcome.code == 0 and "Check the spec" not in outcome.out, (command, outcome)
    assert abs(np.loadtxt("voice.csv", delimiter=",", skiprows=1)[90, 1] - 400) < 4
    assert runpy.run_path("export_mine.py")["report"].paths["fp32"] == Path("out/net.fp32.onnx")
    del sys.modules["mine"]
