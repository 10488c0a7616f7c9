import codecs

import pytest

from edgepitch import EdgepitchError
from edgepitch.text import read_text

TEXT = 'name = "Zoë"\nsteps = 10\n'


@pytest.mark.parametrize(
    "data",
    [
        TEXT.encode(),
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-le"),
        TEXT.encode("utf-16-be"),
        codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
        TEXT.encode("utf-32"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        TEXT.encode() + b"\x1a",
    ],
)
def test_text_reads_the_same_however_it_was_saved(tmp_path, data):
    (tmp_path / "a.toml").write_bytes(data)
    assert read_text(tmp_path / "a.toml", "recipe", 1000) == TEXT


def test_a_code_page_is_not_guessed(tmp_path):
    (tmp_path / "a.toml").write_bytes(f"\r\n{TEXT}".encode("cp1252"))
    with pytest.raises(EdgepitchError, match=r"line 2: .*Save the recipe file as UTF-8"):
        read_text(tmp_path / "a.toml", "recipe", 1000)
    assert read_text(tmp_path / "a.toml", "recipe", 1000, any_code_page=True).endswith("steps = 10\n")


def test_the_limit_is_exact(tmp_path):
    (tmp_path / "a").write_text("x" * 1024)
    assert len(read_text(tmp_path / "a", "recipe", 1024)) == 1024
    with pytest.raises(EdgepitchError, match="the limit for a recipe file"):
        read_text(tmp_path / "a", "recipe", 1023)


def test_what_is_not_a_text_file_is_refused(tmp_path):
    (tmp_path / "a").write_bytes(b"PK\x03\x04\x00\x00 a spreadsheet")
    with pytest.raises(EdgepitchError, match="binary data"):
        read_text(tmp_path / "a", "label", 1000)
    for path in (tmp_path, tmp_path / "absent"):
        with pytest.raises(EdgepitchError, match="Cannot read the label file"):
            read_text(path, "label", 1000)
