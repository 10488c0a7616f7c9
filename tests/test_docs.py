"""The manual's examples run, its links lead somewhere, and it names the whole public surface."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import soundfile

import edgepitch
from edgepitch.cli import COMMANDS
from edgepitch.synthesis import varied_audio

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Examples fenced as "console" or "text" need a board, a data set, a microphone or a long time.
EXAMPLE = re.compile(r"^```(python|sh)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if EXAMPLE.search(page.read_text())], ids=lambda p: p.name)
def test_the_examples_run(page, tmp_path):
    (tmp_path / "recordings").mkdir()
    for seed, name in enumerate(["voice.wav", "recordings/one.wav", "recordings/two.wav"]):
        soundfile.write(tmp_path / name, varied_audio(1, 16000, seed).samples, 16000)
    environment = {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for language, code in EXAMPLE.findall(page.read_text()):
        (tmp_path / "example").write_text(code)
        interpreter = [sys.executable] if language == "python" else ["bash", "-euo", "pipefail"]
        ran = subprocess.run([*interpreter, "example"], cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert ran.returncode == 0, f"{code}\n{ran.stderr}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for target, heading in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if heading:
            titles = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert heading in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in PAGES[0].read_text()] == []


def test_every_public_name_is_documented():
    assert [name for name in edgepitch.__all__ if f"`{name}" not in (ROOT / "docs" / "api.md").read_text()] == []


@pytest.mark.parametrize("command", COMMANDS)
def test_every_flag_is_documented(command, cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    (section,) = re.findall(
        rf"^## {command}\n(.*?)(?=^## |\Z)", (ROOT / "docs" / "commands.md").read_text(), re.M | re.S
    )
    flags = re.findall(r"^[│ *]*(--[a-z-]+)", re.sub(r"\x1b\[[0-9;]*m", "", cli(command, "--help").out), re.MULTILINE)
    assert [flag for flag in flags if flag not in section] == ["--help"]
