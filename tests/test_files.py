import os
import subprocess
import sys

import pytest

from edgepitch import EdgepitchError
from edgepitch.files import replacing

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs pipes, /dev and file locks")


def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "kept.csv"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(path) as temporary:
        temporary.write_text("ne")
        raise KeyboardInterrupt
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("kept.csv", "old")]


def test_a_place_that_cannot_be_written_is_an_error_with_a_remedy(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(EdgepitchError, match="writable folder"), replacing(tmp_path / "file" / "inside.csv"):
        pass


def write(path, text):
    with replacing(path) as temporary:
        temporary.write_text(text)


@pytest.mark.parametrize("exists", [False, True])
def test_a_link_is_written_through(tmp_path, exists):
    if exists:
        write(tmp_path / "elsewhere" / "real", "old")
    (tmp_path / "link.json").symlink_to("elsewhere/real")
    with replacing(tmp_path / "link.json") as temporary:
        assert temporary.suffix == ".json"
        temporary.write_text("new")
    assert (tmp_path / "link.json").is_symlink() and (tmp_path / "elsewhere" / "real").read_text() == "new"


def test_a_link_to_itself_is_refused(tmp_path):
    (tmp_path / "loop").symlink_to("loop")
    with pytest.raises(EdgepitchError, match="symbolic links"):
        write(tmp_path / "loop", "new")


@posix_only
def test_a_pipe_is_written_and_stays_a_pipe(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    outlet = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    write(tmp_path / "pipe", "new")
    assert os.read(outlet, 99) == b"new" and (tmp_path / "pipe").is_fifo()
    os.close(outlet)


@posix_only
def test_an_open_descriptor_is_written_where_it_stands(tmp_path):
    with open(tmp_path / "log", "wb", buffering=0) as log:
        log.write(b"before ")
        write(f"/dev/fd/{log.fileno()}", "new")
        log.write(b" after")
    assert (tmp_path / "log").read_text() == "before new after"


@posix_only
def test_a_killed_runs_partial_file_is_cleared_and_a_live_runs_is_not(tmp_path):
    code = "from edgepitch.files import replacing\nwith replacing('theirs.csv'): print(flush=True); input()"
    (tmp_path / ".partial-notes.txt").touch()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path, **pipes) as other:
        other.stdout.readline()
        write(tmp_path / "ours.csv", "new")
        assert len([*tmp_path.glob(".partial-*.csv")]) == 1
        other.kill()
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, input=b"\n", capture_output=True, check=True)
    assert sorted(path.name for path in tmp_path.iterdir()) == [".partial-notes.txt", "ours.csv", "theirs.csv"]
