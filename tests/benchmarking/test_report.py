import json
from pathlib import Path

import pytest

from edgepitch import BenchReport
from tests.mutations import refusals, with_one_field_changed

STORED = json.loads(Path(__file__).with_name("report-version-1.json").read_text())


def saved(folder, fields):
    (folder / "report.json").write_text(json.dumps(fields))
    return folder / "report.json"


def test_a_report_with_any_field_changed_is_shown_or_refused(tmp_path):
    def show(fields):
        report = BenchReport.load(saved(tmp_path, fields))
        assert str(report) and report.to_json()

    assert 200 < refusals(show, with_one_field_changed(STORED, 400)) < 400


@pytest.mark.slow
def test_a_report_with_any_field_changed_is_drawn_or_refused(tmp_path):
    pytest.importorskip("matplotlib")
    changed = with_one_field_changed({"results": STORED["results"][:1], "published": STORED["published"]}, 400)
    files = (saved(tmp_path, {**STORED, **fields}) for fields in changed)
    assert refusals(lambda file: BenchReport.load(file).plot(tmp_path / "chart.svg"), files) < 400


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"hardware": {}}, "'cpu' is missing from [hardware]"),
        ({"results": []}, "results has 0 rows"),
        ({"results": STORED["results"] * 501}, "results has 1002 rows. Give 1 to 1000"),
        ({"results": [{**STORED["results"][0], "rtf": "0.1"}]}, "results[0].rtf is '0.1'"),
        ({"results": [{**STORED["results"][0], "rtf": 0}]}, "results[0].rtf is 0"),
        ({"baseline_range_hz": [50]}, "baseline_range_hz"),
    ],
)
def test_the_refusal_names_the_field(cli, tmp_path, change, message):
    outcome = cli("bench", "--show", saved(tmp_path, {**STORED, **change}))
    assert outcome.code == 1 and message in outcome.err
