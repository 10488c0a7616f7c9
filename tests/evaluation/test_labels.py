import numpy as np
import pytest

from edgepitch import EdgepitchError, EdgepitchWarning
from edgepitch.evaluation import tables
from edgepitch.evaluation.labels import RegularLabels, timed_labels

TIME, HZ = [0, 0.01, 0.02, 0.03], [0, 220.5, 1046.5, 0]
CLEAN = "0,0\n0.01,220.5\n0.02,1046.5\n0.03,0\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "labels").write_bytes(text.encode(encoding))
        return tmp_path / "labels"

    return save


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.rstrip(),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\n\n"),
        CLEAN.replace("\n", ",,\n,,\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", "|"),
        EUROPEAN,
        EUROPEAN.replace(";", "\t"),
        EUROPEAN.replace(";", " "),
        EUROPEAN.replace("1046", "1.046"),
        "sep=;\nZeit;Tonhöhe\n" + EUROPEAN,
        '"0","0"\n"0,01","220,5"\n"0,02","1046,5"\n"0,03","0"\n',
        CLEAN.replace("1046.5", '"1,046.5"'),
        "time,frequency\n" + CLEAN,
        "Take 2, alto; checked\n\nTime (s),F0 (Hz)\n" + CLEAN,
        "Pitch over time\n" + CLEAN,
        "Pitch over time\n" + CLEAN.replace(",", " "),
        "Pitch track\n" + CLEAN.replace(",", " "),
        "2024-05-01 rehearsal\n" + CLEAN,
        "# time frequency\n" + CLEAN.replace(",", " ") + "# end\n",
        *(CLEAN.replace(",0\n", f",{none}\n") for none in ("", "-1", "-220", "NaN", "nan", "NA", "--undefined--")),
        CLEAN.replace(",0\n", "\n"),
        CLEAN.replace(",0\n", "\t\n").replace(",", "\t"),
        EUROPEAN.replace(";0\n", "\n"),
        "frequency,time\n0,0\n220.5,0.01\n1046.5,0.02\n0,0.03\n",
        ",time,f0\n0,0,0\n1,0.01,220.5\n2,0.02,1046.5\n3,0.03,0\n",
        "time,frequency,voiced\n(ms),(Hz),\n0,99,0\n10,220.5,1\n20,1046.5,1\n30,99,0\n",
        "time,frequency,voiced\n" + CLEAN.replace("\n", ",\n"),
        "time,frequency\n-,-\n" + CLEAN,
        "time_ms,hz\n0,0\n10,220.5\n20,1046.5\n30,0\n",
        "time,frequency,confidence\n0,99,0.1\n0.01,220.5,0.9\n0.02,1046.5,0.6\n0.03,99,0.4\n",
        "time,frequency,confidence\n0,0,0.1\n0.01,220.5,0.2\n0.02,1046.5,0.6\n0.03,0,0.9\n",
        "time,frequency,confidence,voiced\n0,99,0.9,0\n0.01,220.5,0.2,1\n0.02,1046.5,0.6,1\n0.03,99,0.4,0\n",
        "time,frequency,voiced\n0,99,FALSE\n0.01,220.5,TRUE\n0.02,1046.5,True\n0.03,99,false\n",
        "0,99,0.9,0\n0.01,220.5,0.2,1\n0.02,1046.5,0.6,1\n0.03,99,0.4,0\n",
    ],
)
def test_a_table_reads_as_its_clean_form(saved, text):
    for encoding in ("utf-8-sig", "utf-16", "cp1252"):
        np.testing.assert_allclose(timed_labels(saved(text, encoding), 0.04), [TIME, HZ])


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("time,frequency\n0,0\n\n0.01,22o\n", "line 4: '22o' is not a number"),
        ("time,frequency\n0,22o\n0.01,220\n", "line 2: '22o' is not a number"),
        ("0,22o\n0.01,220\n", "line 1: '22o' is not a number"),
        ("time,frequency\nabout 0,220\n0.01,220\n", "line 2: 'about 0' is not a number"),
        ("0,0\n#VALUE!,220\n", "line 2: '#VALUE!' is not a number"),
        ("0,0\n,220\n", "line 2: the time is missing"),
        ("0,0\n0.02,220\n0.01,220\n", "line 3: the time 0.01 is not after"),
        ("0,00,0\n0,01,220,5\n", "line 2: the time 0 is not after"),
        ("0,0\n10,220\n20,220\n", "line 2: the time 10 is far past the end.*seconds"),
        ("0,0\n0.01,inf\n", "line 2: inf is no pitch"),
        ("0\t0\n0.01\t1,046\n", "line 2: 1.046 is no pitch"),
        ("0\n220\n", "line 1: there is only one column"),
        ("time,frequency\n", "no rows of numbers"),
        ("", "no rows of numbers"),
    ],
)
def test_a_fault_is_named_with_its_line(saved, text, complaint):
    with pytest.raises(EdgepitchError, match=complaint):
        timed_labels(saved(text), 0.04)


def test_full_width_digits_are_digits(saved):
    full_width = {ord(plain): ord(plain) + 0xFEE0 for plain in "0123456789."}
    np.testing.assert_allclose(timed_labels(saved(CLEAN.translate(full_width)), 0.04)[1], HZ)


def test_a_stretch_with_no_rows_is_unknown(saved):
    time, hz = timed_labels(saved("0,200\n0.01,200\n0.02,200\n0.5,210\n0.51,210\n"), 1)
    np.testing.assert_allclose(time, [0, 0.01, 0.02, 0.03, 0.49, 0.5, 0.51])
    np.testing.assert_array_equal(hz, [200, 200, 200, np.nan, np.nan, 210, 210])


@pytest.mark.parametrize(
    "text",
    [
        "0\n0\n69\n57.0\n0\n0\n",
        "0 \r\n0 \r\n69 \r\n57,0 \r\n0 \r\n0 \r\n\r\n\r\n",
        "pitch\n-1\nNaN\n69\n57\n-1\n0",
        "\n0\n0\n\n69\n57\n0\n0\n",
        "0\n\n0\n\n69\n\n57\n\n0\n\n0\n\n",
        "\n\n69\n57\n\n\n",
        'pitch\n""\n""\n69\n57\n""\n""\n',
        "0;\n0;\n69;\n57,0;\n0;\n0;\n",
        "0,\n0,\n69,\n57.0,\n0,\n0,\n",
    ],
)
def test_one_column_keeps_its_rows_in_place(saved, text):
    time, hz = RegularLabels(0.02, 0.02, midi=True)(saved(text), 0.14)
    np.testing.assert_allclose(time, [0.02, 0.04, 0.06, 0.08, 0.1, 0.12])
    np.testing.assert_allclose(hz, [0, 0, 440, 220, 0, 0])


def test_rows_that_do_not_span_the_audio_draw_a_warning(saved):
    with pytest.warns(EdgepitchWarning, match=r"ends at 0\.03 s, but its audio at 2\.00 s"):
        RegularLabels(0, 0.015)(saved("0\n100\n0\n"), 2)


def test_a_file_past_the_limit_is_refused(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(tables.MAX_LABEL_BYTES + 1)
    with pytest.raises(EdgepitchError, match="over 128 MiB"):
        timed_labels(tmp_path / "huge.csv", 1)
