import datetime as dt
import json
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

import capmark as cm
from capmark.storage.archive import Reader, Writer
from capmark.storage.values import decode, encode

DAYS = pd.to_datetime(["2020-03-28", "2020-03-30", None])
COLUMNS = {
    "int": [1, 2, 3],
    "small": np.array([1, 2, 3], np.uint8),
    "float": [0.1, np.nan, -np.inf],
    "bool": [True, False, True],
    "text": ["é", None, "=1+1"],
    "objects": pd.array([1, "1", True], object),
    "object text": pd.Series(["a", "b", "c"], dtype=object),
    "nullable": pd.array([1, None, 2**60 + 1], "Int64"),
    "maybe": pd.array([True, None, False], "boolean"),
    "string": pd.array(["a", None, "b"], "string"),
    "ordered": pd.Categorical(["low", None, "high"], ["low", "mid", "high"], ordered=True),
    "bands": pd.cut([1, 7, 60], [0, 5, 50, np.inf]),
    "days": DAYS,
    "zoned": DAYS.tz_localize("Europe/Paris"),
    "spans": DAYS - DAYS[0],
    "months": DAYS.to_period("M"),
    ("a", 1): [dt.date(2020, 1, 1), (1, 2), None],
}
INDEXES = [
    pd.RangeIndex(2, 8, 2, name="t"),
    pd.Index(["A", "B", "C"]),
    pd.Index([("a", 1), ("b", 2), ("c", 3)], tupleize_cols=False),
    pd.CategoricalIndex(["b", "a", "b"], name="sex"),
    pd.IntervalIndex.from_breaks([0, 5, 50, np.inf], closed="left"),
    pd.MultiIndex.from_arrays([["A", "A", "B"], DAYS, [1, 2, 1]], names=["f", "t", None]),
    pd.period_range("2001", periods=3, freq="Y"),
]


@pytest.fixture
def again(tmp_path):
    def through_a_file(value):
        writer = Writer()
        writer.write({"value": encode(value, writer)}, tmp_path / "file")
        reader = Reader(tmp_path / "file")
        json.dumps(reader.content, allow_nan=False)
        return decode(reader.content["value"], reader)

    return through_a_file


@pytest.mark.parametrize(
    "value",
    [
        *(None, True, 3, 10**30, 0.1, -0.0, float("nan"), float("inf"), "a\n\ud800", b"\x00"),
        *(np.int16(3), np.float32(0.1), np.float64("nan"), np.bool_(True), np.datetime64("2020")),
        *(pd.NA, pd.NaT, Decimal("1.10"), Fraction(1, 3), range(1, 9, 2), (1, (2, [3])), [], {}),
        *(
            dt.date(2020, 2, 29),
            dt.datetime(2020, 1, 1, 3, 4, 5, 6),
            dt.time(6),
            dt.timedelta(1, 2),
        ),
        *(DAYS[0], pd.Timestamp("2020-01-01 00:00+02:00"), pd.Period("2020Q2"), pd.Interval(0, 1)),
        {1: "a", ("A", 2): {"type": "frame"}, None: 1.5},
        cm.Step("survival", "s *; - *", "a2", per_time=True, at="end"),
        *(np.arange(6.0).reshape(2, 3).T, np.array(["a", "bc"]), np.array([[1, "a"]], object)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_values_keep_their_type(value, again):
    found = again(value)
    assert (type(found), repr(found)) == (type(value), repr(value))


@pytest.mark.parametrize("index", INDEXES, ids=lambda index: type(index).__name__)
def test_tables_keep_their_types_and_labels(index, again):
    frame = pd.DataFrame(COLUMNS).set_axis(index)
    for table in (frame, frame.iloc[:, :0], frame.iloc[:, [0, 0]]):
        pd.testing.assert_frame_equal(again(table), table, check_exact=True)
    for _, column in frame.items():
        pd.testing.assert_series_equal(again(column), column, check_exact=True)


def test_an_unknown_object_is_refused(again):
    with pytest.raises(TypeError, match="cannot be saved"):
        again([object()])
