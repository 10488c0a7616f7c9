import hashlib

import pytest

from edgepitch import EdgepitchWarning, export
from edgepitch.checkpoints import save_checkpoint
from edgepitch.model_files.names import stem_and_form
from edgepitch.model_files.origin import checkpoint_of
from edgepitch.networks.registry import create_network
from tests.exporting.conftest import brief  # noqa: F401  (a fixture)

# ruff: noqa: F811


def find_checkpoint(path):
    return checkpoint_of(path, stem_and_form(path)[0])


@pytest.fixture
def exported(brief, tmp_path, monkeypatch):
    monkeypatch.setenv("EDGEPITCH_CACHE", str(tmp_path / "cache"))
    checkpoint = tmp_path / "run.1.pt"
    save_checkpoint(create_network("etri", {"widths": [2] * 6}), checkpoint)
    return checkpoint, export(checkpoint, tmp_path / "out", precision="fp32").paths["fp32"]


def test_the_checkpoint_is_found_where_it_lay_or_beside_the_file_but_only_unchanged(exported):
    checkpoint, path = exported
    assert str(checkpoint.parent).encode() not in path.read_bytes()
    assert find_checkpoint(path) == checkpoint
    beside = checkpoint.rename(path.with_name(checkpoint.name))
    assert find_checkpoint(path) == beside
    beside.write_bytes(b"trained further")
    assert find_checkpoint(path) is None


def test_a_version_1_note_opens(exported, tmp_path):
    checkpoint, path = exported
    moved = checkpoint.rename(tmp_path / "moved")
    note = tmp_path / "cache" / "origins" / f"{hashlib.sha256(moved.read_bytes()).hexdigest()}.json"
    note.write_text(f'{{"version": 1, "path": "{moved}"}}')
    assert find_checkpoint(path) == moved


def test_untrained_weights_lead_back_to_their_name(brief, tmp_path):
    with pytest.warns(EdgepitchWarning, match="untrained"):
        report = export("mf-pam-s", tmp_path, precision="fp32")
    assert find_checkpoint(report.paths["fp32"]).name == "mf-pam-s"
    assert "untrained" in str(report)
