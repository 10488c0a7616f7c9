from __future__ import annotations

import json
from dataclasses import asdict, dataclass, field
from typing import Any

import pytest

from edgepitch import EdgepitchError
from edgepitch.schema import between, checked, from_table, one_of, sized
from tests.mutations import DEEP, refusals, with_one_field_changed


@dataclass
class Row:
    hz: float | None = between(20, 2000)
    kind: str = one_of("sung", "played")


@dataclass
class Sheet:
    rows: list[Row] = sized(1, 3)
    shapes: dict[str, tuple[int, ...]] = between(1, 9, most=2)
    device: int | str = 0
    extra: dict[str, Any] = field(default_factory=dict)


VALID = {"rows": [{"hz": 220, "kind": "played"}, {"hz": None}], "shapes": {"a": [1, 2.0]}, "device": "usb", "extra": {}}


def test_a_table_fills_nested_dataclasses():
    sheet = from_table(Sheet, VALID)
    assert sheet == Sheet([Row(220.0, "played"), Row(None, "sung")], {"a": (1, 2)}, "usb")
    assert (type(sheet.rows[0].hz), type(sheet.shapes["a"][1])) == (float, int)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rows": [{"hz": 220}, {"hz": "220"}]}, r"rows\[1\]\.hz is '220'. Make it a number"),
        ({"rows": [{"hz": 10}]}, r"rows\[0\]\.hz is 10. Keep it between 20 and 2000"),
        ({"rows": [{"hz": float("nan")}]}, "hz is nan"),
        ({"rows": [{}]}, r"'hz' is missing from \[rows\[0\]\]"),
        ({"rows": [{"hz": 220, "kind": "sang"}]}, "Did you mean 'sung'"),
        ({"rows": []}, "rows has 0 entries. Give 1 to 3"),
        ({"shapes": {"a": [1, 1, 1]}}, "shapes.a has 3 entries"),
        ({"shapes": {"a": [1e300]}}, r"shapes.a\[0\] is too large"),
        ({"shapes": None}, "shapes is None. Make it a table"),
        ({"device": True}, "device is True"),
        ({"extra": {"a": DEEP}}, "extra.a is nested more than 32 deep"),
        ({"extra": {"a": {"b": float("inf")}}}, "extra.a.b is inf"),
        ({"x" * 10**6: 1}, "^Unknown key 'x{80}'"),
    ],
)
def test_a_refusal_names_the_field(change, message):
    with pytest.raises(EdgepitchError, match=message):
        from_table(Sheet, {**VALID, **change})


def test_a_single_value():
    assert checked(int, 3.0, "count", (1, 5)) == 3
    with pytest.raises(EdgepitchError, match="count is 6"):
        checked(int, 6, "count", (1, 5))


def test_whatever_is_accepted_can_be_stored_and_read_again():
    def read(table):
        sheet = from_table(Sheet, table)
        assert from_table(Sheet, json.loads(json.dumps(asdict(sheet), allow_nan=False))) == sheet

    assert refusals(read, with_one_field_changed(VALID)) > 200
