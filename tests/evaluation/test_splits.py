import json
from pathlib import Path

import pytest

from edgepitch import EdgepitchError
from edgepitch.evaluation.datasets import Recording
from edgepitch.evaluation.splits import PARTS, Split, make_split
from tests.mutations import refusals, with_one_field_changed

VERSION_1 = """{"version": 1, "by": "group", "seed": 3, "parts": {"training": {"set": ["0-0", "0-1"]},
"validation": {"set": []}, "test": {"set": ["1-0"]}}}"""


def recordings(dataset, groups, each):
    return [Recording(dataset, f"{g}-{n}", str(g), Path(), Path()) for g in range(groups) for n in range(each)]


def test_by_file_every_set_is_split_70_15_15():
    pool = recordings("big", 2, 50) + recordings("small", 1, 20)
    split = make_split(pool, by="file")
    sizes = [[len(split.parts[part][dataset]) for part in PARTS] for dataset in ("big", "small")]
    assert sizes == [[70, 15, 15], [14, 3, 3]]
    assert {recording for part in PARTS for recording in split.select(pool, part)} == set(pool)


def test_by_group_no_speaker_is_in_two_parts():
    pool = recordings("set", 20, 3)
    groups = [{recording.group for recording in make_split(pool).select(pool, part)} for part in PARTS]
    assert [len(part) for part in groups] == [14, 3, 3]
    assert len(set.union(*groups)) == 20


def test_the_seed_alone_decides():
    pool = recordings("set", 20, 1)
    assert make_split(pool, seed=1) == make_split(pool[::-1], seed=1)
    assert make_split(pool, seed=1).parts != make_split(pool, seed=2).parts


def test_too_few_speakers_is_an_error_unless_another_set_fills_the_part():
    with pytest.raises(EdgepitchError, match=r"validation part.*Split by file"):
        make_split(recordings("pair", 2, 10))
    split = make_split(recordings("pair", 2, 10) + recordings("trio", 3, 1))
    assert [len(split.parts[part]["pair"]) for part in PARTS] == [10, 0, 10]


@pytest.mark.parametrize("options", [{"by": "speaker"}, {"shares": (70, 15, 15)}, {"shares": (0.5, 0.5)}])
def test_settings_are_checked(options):
    with pytest.raises(EdgepitchError):
        make_split(recordings("set", 10, 1), **options)


def test_a_saved_split_comes_back(tmp_path):
    split = make_split(recordings("sét", 10, 2))
    split.save(tmp_path)
    assert Split.load(tmp_path) == Split.load(tmp_path / "split.json") == split


def test_version_1_opens_and_a_later_one_asks_for_an_upgrade(tmp_path):
    (tmp_path / "split.json").write_text(VERSION_1)
    assert [r.name for r in Split.load(tmp_path).select(recordings("set", 2, 2), "test")] == ["1-0"]
    (tmp_path / "split.json").write_text(VERSION_1.replace('"version": 1', '"version": 99'))
    with pytest.raises(EdgepitchError, match="Upgrade"):
        Split.load(tmp_path)
    for damaged in (VERSION_1[:40], "[]", '{"version": 1}'):
        (tmp_path / "split.json").write_text(damaged)
        with pytest.raises(EdgepitchError, match="is not a split"):
            Split.load(tmp_path)


def test_a_split_with_one_field_changed_selects_or_is_refused(tmp_path):
    def read(stored):
        (tmp_path / "split.json").write_text(json.dumps(stored))
        for part in ("training", "validation", "test"):
            Split.load(tmp_path).select(recordings("set", 2, 2), part)

    assert refusals(read, with_one_field_changed(json.loads(VERSION_1))) > 150


@pytest.mark.parametrize("name", [".", "absent", "model.pt"])
def test_what_is_not_a_run_is_refused_with_what_is(tmp_path, name):
    (tmp_path / "model.pt").write_bytes(b"PK\x80")
    with pytest.raises(EdgepitchError, match="folder of a run"):
        Split.load(tmp_path / name)
