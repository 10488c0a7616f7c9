from pathlib import Path

from edgepitch.reporting.names import as_paths, distinct_names, short_name


def test_one_path_or_many():
    assert as_paths("ab") == as_paths(Path("ab")) == as_paths(iter([Path("ab")])) == ["ab"]
    assert as_paths(None) == []


def test_only_a_file_loses_its_suffix():
    assert (short_name(__file__), short_name("combnet.int8")) == ("test_names", "combnet.int8")


def test_a_name_that_is_taken_gives_way_to_the_path():
    wanted = {"out/a.onnx": "a", "1/best.pt": "best", "2/best.pt": "best", "dio.pt": "dio"}
    assert list(distinct_names(wanted).values()) == ["a", "1/best.pt", "2/best.pt", "dio.pt"]
