"""Any input parses or raises DataError, and what is written reads back the same."""

from contextlib import suppress
from functools import partial

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from capmark.data import (
    DataError,
    Histories,
    read_biomeco,
    read_headed,
    read_inp,
    read_pat,
    read_table,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=50)

SAMPLES = [
    (partial(read_inp, groups=2), "/* a */ 1010 1 0 2.5;\n0A.1 -1 2 3;\n"),
    (partial(read_inp, live_dead=True), "glabel(1)=a;\n1011 1;\n0010 2;\n"),
    (read_headed, "H: H: S: RC: COV:x $COV:y\n1 0 2 0 1.5 a\n1 2 1 -1 2 b\n"),
    (read_biomeco, "2 3\n$\n$\n1 0 5\n1 1 2\n"),
    (read_pat, "3\n1\n1 1 a\n*\n1\n2 2\ns *\n- *\n1\n2 2\n* p\n* -\n"),
    (read_table, "ch,freq,x\n101,2,1.5\n011,1,2\n"),
    (read_table, "Title\ny2001;y2002;sex\n1;0;M\n1;1;F\n"),
    (partial(read_table, freq=3), "1 0 1 12\n0 1 0 3\n"),
    (partial(read_table, id="a", occasion="b", event="c"), "a,b,c,d\nx,1,A,1\nx,2,B,2\n"),
    (partial(read_table, id=0, occasion=1), "x1\t2001-05-01\nx2\t2002-05-01\n"),
]
PIECES = [
    *"019Aa.,;:-\"'\t\n\r $#²é\x00",
    "",
    "/*",
    "*/",
    "NA",
    "1e999",
    "9" * 30,
    "ch",
    "H:",
    "group",
]
edits = st.lists(
    st.tuples(st.integers(0, 70), st.integers(0, 6), st.sampled_from(PIECES)), max_size=5
)
cells = st.one_of(
    st.sampled_from([*PIECES, "0110", "1010", None, pd.NA, pd.NaT]),
    st.integers(),
    st.floats(),
    st.booleans(),
    st.dates(),
    st.text(max_size=3),
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("files") / "data.txt"


def use(result):
    if isinstance(result, Histories):
        assert (result.codes.max(axis=1) > 0).all() and result.freq.all()
        assert len(result.covariates) == len(result) == len(result.to_frame())
        assert repr(result) and result._repr_html_()


@pytest.mark.parametrize(("reader", "text"), SAMPLES, ids=range(len(SAMPLES)))
@seeded
@given(edits=edits)
def test_damaged_files_parse_or_raise(path, reader, text, edits):
    for start, length, piece in edits:
        start %= len(text) + 1
        text = text[:start] + piece + text[start + length :]
    path.write_bytes(text.encode())
    with suppress(DataError):
        use(reader(path))


@seeded
@given(st.binary(max_size=40) | st.lists(st.sampled_from(PIECES)).map("".join).map(str.encode))
def test_any_bytes_parse_or_raise(path, content):
    path.write_bytes(content)
    for reader, _ in SAMPLES:
        with suppress(DataError):
            use(reader(path))


@seeded
@given(st.lists(st.tuples(cells, cells), min_size=1, max_size=3), st.integers(0, 3))
def test_any_frame_parses_or_raises(rows, shift):
    a, b = zip(*rows, strict=True)
    sound = [["1"] * len(a), range(1, len(a) + 1)]
    columns = [pd.Series(column) for column in (a, b, *sound)]
    frame = pd.DataFrame(dict(zip("wxyz", columns[shift:] + columns[:shift], strict=True)))
    for build in (
        partial(Histories, history="w"),
        partial(Histories, history=["w", "x"]),
        partial(Histories, history=["w", "z"], freq="x"),
        partial(Histories.from_long, id="w", occasion="x"),
        partial(Histories.from_long, id="y", occasion="z", event="w"),
    ):
        with suppress(DataError):
            use(build(frame))


@st.composite
def histories(draw):
    n, k = draw(st.integers(1, 5)), draw(st.integers(2, 5))

    def column(values):
        return draw(st.lists(values, min_size=n, max_size=n))

    labels = st.sampled_from(
        ["<b>", "50%_a", "$x$", "=1+1", "*/", "/*", "a;b", 'é "q"', "x,y", None]
    )
    columns = {
        "ch": column(st.text("012AB", min_size=k, max_size=k).filter(lambda s: s.strip("0"))),
        "freq": column(st.integers(-5, 2000).filter(bool)),
        "mass": column(st.floats(-1e9, 1e9) | st.just(float("nan"))),
    }
    for name in draw(st.sets(st.sampled_from(["sex", "group", "label", "a */ b"])).map(sorted)):
        columns[name] = column(labels)
    return Histories(pd.DataFrame(columns))


def contents(data, like):
    frame = data.to_frame()[like.to_frame().columns].astype(object)
    return frame.where(frame.notna(), None).values.tolist()


@seeded
@given(histories())
def test_written_files_read_back_the_same(path, data):
    expected = contents(data, data)
    assert contents(Histories(data.to_frame()), data) == expected
    data.to_inp(path)
    assert contents(read_inp(path), data) == expected
    data.to_frame().to_csv(path, index=False)
    assert contents(read_table(path), data) == expected
