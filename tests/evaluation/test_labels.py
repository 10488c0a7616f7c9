import numpy as np
import pytest

from edgepitch import EdgepitchError, EdgepitchWarning
from edgepitch.evaluation import tables
from edgepitch.evaluation.labels import RegularLabels, timed_labels
from tests.mutations import refusals, with_bytes_changed
from tests.tracking.signals import track_of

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
        "0,99,0.1\n0.01,220.5,0.9\n0.02,1046.5,0.6\n0.03,99,0.4\n",
        "Take 2, alto\n0,99,0.1\n0.01,220.5,0.9\n0.02,1046.5,0.6\n0.03,99,0.4\n",
        "0 99 0\n0.01 220.5 1\n0.02 1046.5 1\n0.03 99 0\n",
        "time,pitch,periodicity\n0,99,0.1\n0.01,220.5,0.9\n0.02,1046.5,0.6\n0.03,99,0.4\n",
        "0,0,0.001\n0.01,220.5,0.02\n0.02,1046.5,0.03\n0.03,0,0.001\n",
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
        ("about 0,220,\n0.01,220,\n", "line 1: 'about 0' is not a number"),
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
        ("0,220,0.1\n0.01,220,0.2\n", "third column.*Add a header"),
        ('File type = "ooTextFile"\nObject class = "Pitch 1"\n', "Down to PitchTier"),
        ('"ooTextFile"\n"PitchTier"\n0 1 3\n0.01 220\n', "as many points as it states"),
    ],
)
def test_a_fault_is_named_with_its_line(saved, text, complaint):
    with pytest.raises(EdgepitchError, match=complaint):
        timed_labels(saved(text), 0.04)


@pytest.mark.parametrize(
    "text",
    [
        "start,end,midi,note,frequency\n0.3,0.9,58,A#3,235.06\n",
        "onset;pitch;duration\n0,3;220;0,02\n0,32;247;0,02\n",
        "0.3,244.0,0.6,0.8,\n1.3,288.0,0.5,0.8,\n",
        "0,220,0.5\n0.5,247,0.5\n1,262,0.5\n1.5,294,0.5\n",
        "0.3\t0.9\t244\n",
        "0.3\t0.9\tB3\n1.3\t1.8\tD4\n",
        "0.3,220\n0.5,247\n1.3,262\n1.4,294\n",
        '"ooTextFile"\n"PitchTier"\n0 2 2\n0.1 220\n1.9 180\n',
    ],
)
def test_notes_and_sparse_points_are_refused_as_such(saved, text):
    with pytest.raises(EdgepitchError, match=r"does not hold frames.*notes"):
        timed_labels(saved(text), 2)


def test_frames_may_lie_far_apart_if_they_do_so_evenly(saved):
    _, hz = timed_labels(saved("0,99,0.1\n0.2,220,0.9\n0.4,247,0.9\n0.6,247,0.8\n"), 0.6)
    assert list(hz) == [0, 220, 247, 247]


def test_an_unnamed_third_column_that_is_no_confidence_draws_a_warning(saved):
    with pytest.warns(EdgepitchWarning, match="every row counts as voiced"):
        assert list(timed_labels(saved("0,220,-60\n0.01,247,-20\n"), 0.01)[1]) == [220, 247]


VOICED_ONLY = [0, 0, 220.5, 221, 222, 0, 0, 0, 330, 331, 0, 0]
POINTS = [(index / 100, hz) for index, hz in enumerate(VOICED_ONLY) if hz]
LONG_TIER = 'File type = "ooTextFile"\nObject class = "PitchTier"\n\nxmin = 0 \nxmax = 0.11 \npoints: size = 5 \n'
LONG_TIER += "".join(f"points [{n}]:\n    number = {t} \n    value = {hz} \n" for n, (t, hz) in enumerate(POINTS, 1))
ROWS = "".join(f"{time}\t{hz}\n" for time, hz in POINTS)


@pytest.mark.parametrize("text", [ROWS, LONG_TIER, f'"ooTextFile"\n"PitchTier"\n0 0.11 5\n{ROWS}'], ids=range(3))
def test_where_only_voiced_frames_are_listed_the_rest_are_unvoiced(saved, text):
    np.testing.assert_allclose(timed_labels(saved(text, "utf-16"), 0.11), [np.arange(12) / 100, VOICED_ONLY], atol=1e-9)


@pytest.mark.parametrize("hz", [VOICED_ONLY, [0] * 12])
def test_our_own_pitch_tier_reads_back(tmp_path, hz):
    track_of(hz).save(tmp_path / "a.PitchTier")
    np.testing.assert_allclose(timed_labels(tmp_path / "a.PitchTier", 0.11)[1], hz)


@pytest.mark.parametrize("text", [EUROPEAN, 'time,f0,voiced\n"0",99,0\n0.01,220,1\n', ROWS, LONG_TIER], ids=range(4))
def test_a_damaged_file_gives_usable_labels_or_a_refusal(tmp_path, text):
    def read(data):
        (tmp_path / "labels").write_bytes(data)
        time, hz = timed_labels(tmp_path / "labels", 0.11)
        assert len(time) == len(hz) > 0 and (np.diff(time) > 0).all() and not (hz < 0).any()

    assert refusals(read, with_bytes_changed(text.encode(), 400)) > 40


def test_full_width_digits_are_digits(saved):
    full_width = {ord(plain): ord(plain) + 0xFEE0 for plain in "0123456789."}
    np.testing.assert_allclose(timed_labels(saved(CLEAN.translate(full_width)), 0.04)[1], HZ)


def test_a_stretch_with_no_rows_is_unknown(saved):
    time, hz = timed_labels(saved("0,0\n0.01,200\n0.02,200\n0.5,210\n0.51,210\n"), 1)
    np.testing.assert_allclose(time, [0, 0.01, 0.02, 0.03, 0.49, 0.5, 0.51])
    np.testing.assert_array_equal(hz, [0, 200, 200, np.nan, np.nan, 210, 210])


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


@pytest.mark.parametrize(
    ("heading", "unvoiced", "voiced"),
    [
        ("confidence", 10, 90),
        ("Confidence (%)", 0.9, 75.5),
        ("voiced", 0, 100),
        ("unvoiced", 1, 0),
        ("is_unvoiced", "True", "False"),
        ("unvoiced_prob", 0.8, 0.1),
        ("aperiodicity", 0.9, 0.05),
    ],
)
def test_other_ways_to_tell_the_voicing(saved, heading, unvoiced, voiced):
    rows = "".join(f"{time},{hz or 99},{voiced if hz else unvoiced}\n" for time, hz in zip(TIME, HZ))
    assert timed_labels(saved(f"time,frequency,{heading}\n{rows}"), 0.03)[1].tolist() == HZ


def test_a_voicing_that_cannot_be_read_is_not_passed_over(saved):
    for low, high in ((1, 5), (-3.2, -0.1), (20, 255)):
        with pytest.raises(EdgepitchError, match="no flag or confidence"):
            timed_labels(saved(f"time,f0,confidence\n0,99,{low}\n0.01,99,{high}"), 0.01)
    with pytest.warns(EdgepitchWarning, match="'uv'"):
        timed_labels(saved("time,f0,uv\n0,99,1\n0.01,99,0"), 0.01)
