import pytest

from edgepitch import EdgepitchError
from edgepitch.stored import read_stored, read_toml


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"version": 3}', "newer than 2.*Upgrade"),
        ('{"version": "1"}', "version is '1'"),
        ('{"version": NaN}', "version is nan"),
        ("[1]", "'version' is missing"),
        ('{"version": 1', "not valid JSON"),
        pytest.param("[" * 100_000, "nested", id="deep"),
    ],
)
def test_a_bad_json_file_is_named_with_its_fault(tmp_path, text, message):
    (tmp_path / "kept.json").write_text(text)
    with pytest.raises(EdgepitchError, match=rf"kept\.json.*{message}"):
        read_stored(tmp_path / "kept.json", "report", 2, dict)


@pytest.mark.parametrize("line", ["{} = 1", "[{}]", "[[{}]]", "t = {{ {} = 1 }}", 't = {{ s = """x"""", {} = 1 }}'])
@pytest.mark.parametrize("part", ["a.", '"a=," . ', "'#'."])
def test_a_very_deep_toml_key_is_refused_before_it_is_parsed(tmp_path, line, part):
    (tmp_path / "deep.toml").write_text('text = """\n"""\n' + line.format(part * 50_000 + "z"))
    with pytest.raises(EdgepitchError, match=r"line 3: the key .* has over 32 parts"):
        read_toml(tmp_path / "deep.toml", "recipe", "train")


def test_dots_in_toml_text_numbers_and_comments_are_no_key(tmp_path):
    dots = "a." * 99
    (tmp_path / "a.toml").write_text(f"# {dots}\na.b = \"\\\"{dots}\"\nc = '''\n{dots}'''\nd = {[0.5] * 99}")
    assert read_toml(tmp_path / "a.toml", "recipe", "train") == {"a": {"b": f'"{dots}'}, "c": dots, "d": [0.5] * 99}
