import sys

from edgepitch.reporting import progress


def test_a_log_gets_a_line_for_each_stage_only_once_the_work_has_grown_long(capsys, monkeypatch):
    with progress.Stages() as stages:
        monkeypatch.setattr(progress, "PATIENCE_SECONDS", float("inf"))
        stages.begin("Early")
        monkeypatch.setattr(progress, "PATIENCE_SECONDS", 0)
        stages.begin("Late")
    out, err = capsys.readouterr()
    assert out == "" and "Early" not in err and err.endswith(" s] Late\n")


def test_a_terminal_shows_the_stage_at_once(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    with progress.Stages() as stages:
        stages.begin("Checking [a].onnx")
    assert "Checking [a].onnx" in capsys.readouterr().err
