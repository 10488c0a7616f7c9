import pytest

from edgepitch.reporting.columns import WIDTH, columns, significant


def test_figures_line_up_on_the_right():
    assert columns([["", "RTF"], ["a set"], ["pyin", "0.3"], ["dio", "12.25"]]).splitlines() == [
        "        RTF",
        "-----------",
        "a set",
        "pyin    0.3",
        "dio   12.25",
    ]


def test_a_long_name_gets_its_own_line_and_no_figure_is_cut():
    name, figures = "x" * 70, [f"{number}.12345" for number in range(8)]
    lines = columns([["", *"abcdefgh"], [name, *figures]]).splitlines()
    assert lines[2] == name
    assert lines[3].split() == figures
    assert max(map(len, lines)) <= WIDTH


@pytest.mark.parametrize(
    ("value", "text"),
    [(0.00001234, "0.0000123"), (0.09996, "0.100"), (1.5, "1.50"), (12345.6, "12346"), (0, "0.00"), (None, "-")],
)
def test_small_and_large_figures_keep_their_digits(value, text):
    assert significant(value) == text
