"""The command, with a class in the user's own file."""

import subprocess
import sys

import pytest
import soundfile
import torch

from edgepitch.exporting.core.sample_audio import scale_of_tones
from edgepitch.model_files.metadata import read_description
from tests.exporting.custom import user_models as models

SCRIPT = """
import dataclasses
from torch import nn
from blocks import OnWaveform

@dataclasses.dataclass
class Settings:
    width: "int" = 1

class Net(OnWaveform):
    def __init__(self):
        super().__init__()
        nn.init.normal_(self.harmonics.templates.weight)

class Wide(Net):
    def __init__(self, width): ...

def broken():
    return 1 / 0
"""


@pytest.fixture
def project(tmp_path, brief):
    (tmp_path / "blocks.py").write_text("from tests.exporting.custom.user_models import OnWaveform")
    (tmp_path / "mine.py").write_text(SCRIPT)
    (tmp_path / "mine.toml").write_text("\n".join(f"{key} = {value!r}" for key, value in models.WAVEFORM.items()))
    trained = models.OnWaveform().state_dict()
    torch.save({"model": {name: value / 2 for name, value in trained.items()}, "ema": trained}, tmp_path / "last.pt")
    return tmp_path


def exported(cli, project, network, *more):
    options = "--spec", project / "mine.toml", "-o", project / "out", "--precision", "fp32"
    return cli("export", "--network", project / network, *options, *more)


def test_the_file_tracks_with_no_torch_and_none_of_the_users_code(cli, project):
    path = list(sys.path)
    outcome = exported(cli, project, "mine.py:Net", project / "last.pt", "--key", "ema")
    assert outcome.code == 0 and "120 bins from 80.0" in outcome.out and "Check the spec" not in outcome.out
    assert outcome.out.endswith("Every file passed its checks.\n")
    assert sys.path == path and not {"mine", "blocks"} & set(sys.modules)
    model = project / "out" / "last.fp32.onnx"
    assert "key ema" in read_description(model).weights.source

    soundfile.write(project / "out" / "tones.wav", scale_of_tones(8000, 8000), 8000)
    code = "import sys; sys.modules.update(torch=None, onnx=None); from edgepitch.cli import main; main()"
    command = [sys.executable, "-c", code, "track", model.with_name("tones.wav"), "--model", model]
    rows = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    assert float(rows[90].split(",")[1]) == pytest.approx(400, rel=0.01)


def test_forgetting_the_checkpoint_draws_a_warning(cli, project):
    outcome = exported(cli, project, "mine.py:Net")
    assert "Check that the weights were loaded" in outcome.out and (project / "out" / "net.fp32.onnx").exists()


def test_a_script_in_a_package_may_import_relatively(cli, project):
    (project / "lab").mkdir()
    (project / "lab" / "__init__.py").touch()
    (project / "blocks.py").rename(project / "lab" / "blocks.py")
    (project / "lab" / "json.py").write_text("from .blocks import OnWaveform as Net")
    assert exported(cli, project, "lab/json.py:Net").code == 0


@pytest.mark.parametrize(
    ("network", "message"),
    [
        ("mine.py", "as in mine.py:Net"),
        ("yours.py:Net", "is not a file"),
        ("mine.py:Nett", "Did you mean 'Net'"),
        ("mine.py:Wide", "missing a required argument: 'width'"),
        ("mine.py:Settings", "gives Settings"),
        ("mine.py:broken", "mine.py:19 (`return 1 / 0`): ZeroDivisionError"),
    ],
)
def test_a_network_that_cannot_be_built_is_explained(cli, project, network, message):
    outcome = exported(cli, project, network)
    assert outcome.code == 1 and message in " ".join(outcome.err.split())
