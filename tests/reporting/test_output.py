import pytest

from edgepitch import EdgepitchError
from edgepitch.reporting.output import check_outputs


def test_a_report_may_replace_a_report_but_not_an_input(tmp_path):
    (tmp_path / "report").write_text('{"version": 1}')
    check_outputs(tmp_path / "report", None)
    (tmp_path / "labels.csv").write_text("0.01,220\n")
    with pytest.raises(EdgepitchError, match="new name"):
        check_outputs(tmp_path / "labels.csv", None)
