"""Options, results and messages."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from gof_simulation import as_frame, counts, simulate, simulate_codes
from pandas.testing import assert_frame_equal
from scipy import stats

from capmark.data import DataError, Histories
from capmark.inference.gof import gof


@pytest.fixture
def sexes():
    return {"F": simulate(1, 800, 6), "M": simulate(2, 800, 6)}


def stack(groups, name="sex"):
    parts = [frame.assign(**{name: label}) for label, frame in groups.items()]
    return pd.concat(parts, ignore_index=True)


def notes(result):
    return " ".join(result.summary().extra_txt)


def put(frame, position, code):
    """The histories with `code` at one occasion, less those left with no encounter."""
    frame = frame.assign(ch=[h[:position] + code + h[position + 1 :] for h in frame["ch"]])
    return frame[frame["ch"].str.contains("A")]


def test_the_overall_test_is_the_sum(sexes):
    result = gof(sexes["F"])
    assert list(result.table.index) == ["3.SR", "3.SM", "2.CT", "2.CL"]
    assert (result.chi2, result.df) == pytest.approx(result.details[["chi2", "df"]].sum().tolist())
    assert result.pvalue == pytest.approx(stats.chi2.sf(result.chi2, result.df))
    assert result.chat == result.chi2 / result.df


def test_groups_add_up(sexes):
    result = gof(stack(sexes), by="sex")
    apart = sum(gof(frame).table[["chi2", "df"]] for frame in sexes.values())
    assert_frame_equal(result.table[["chi2", "df"]], apart)
    assert set(result.details["sex"]) == {"F", "M"}
    assert_frame_equal(result.m_array.loc["M"], gof(sexes["M"]).m_array, check_index_type=False)


def test_several_columns_make_the_groups_that_occur(sexes):
    frame = stack(sexes).assign(state=lambda frame: frame["sex"].str.lower())
    result = gof(frame, by=["sex", "state"])
    assert_frame_equal(result.table, gof(frame, by="sex").table)
    assert set(result.details["by_state"]) == {"f", "m"}


def test_a_group_that_shows_one_state_gets_the_one_state_tests():
    one, two = simulate(3, 800, 6), simulate(4, 3000, 6, 2)
    result = gof(stack({"one": one, "two": two}), by="sex")
    assert result.chi2 == pytest.approx(gof(one).chi2 + gof(two).chi2)
    assert np.isnan(result.table.loc["M.ITEC", "signed"])


def test_collapse_and_drop_first_match_recoded_data():
    codes = simulate_codes(np.random.default_rng(5), 3000, 6, 2)
    frame = as_frame(codes)
    assert_frame_equal(gof(frame, collapse=True).table, gof(as_frame(np.sign(codes))).table)
    later = np.where(np.cumsum(codes > 0, axis=1) > 1, codes, 0)
    assert_frame_equal(gof(frame, drop_first=True).table, gof(as_frame(later[later.any(1)])).table)


def test_a_state_of_marking_alone_goes_with_the_first_encounter(sexes):
    frame = sexes["F"].assign(ch=sexes["F"]["ch"].str.replace("A", "J", n=1))
    assert_frame_equal(gof(frame, drop_first=True).table, gof(sexes["F"], drop_first=True).table)


def test_without_leaves_components_out(sexes):
    whole = gof(sexes["F"])
    result = whole.without("3.SR").without("2.CT")
    assert_frame_equal(result.table, whole.table.loc[["3.SM", "2.CL"]])
    assert result.chat == pytest.approx(result.table["chi2"].sum() / result.table["df"].sum())
    assert set(result.details["component"]) == {"3.SM", "2.CL"}
    assert "3.SR, 2.CT" in repr(result)
    assert len(whole.table) == 4
    assert np.isnan(whole.without(*whole.table.index).chat)
    with pytest.raises(ValueError, match=r"'WBWA' is not a component.*'3\.SR'"):
        whole.without("WBWA")


@pytest.mark.filterwarnings("error")
def test_the_m_array_is_labelled():
    data = Histories(
        counts({"AB0": 3, "A0A": 2, "BBB": -4, "0A0": 5}), occasions=[1990, 1991, 1992]
    )
    m_array = gof(data).m_array
    assert m_array["released"].tolist() == [5, 4, 5, 7]
    assert m_array["never"].tolist() == [0, 0, 5, 3]
    assert m_array.loc[(1990, "A"), (1991, "B")] == 3
    assert m_array[1992].to_numpy().tolist() == [[2, 0], [0, 0], [0, 0], [0, 4]]


@pytest.mark.parametrize(("states", "df"), [(1, [1, 0, 0, 0]), (2, [2, 4, 2, 0, 0])])
def test_three_occasions(states, df):
    result = gof(simulate(6, 3000, 3, states))
    assert result.table["df"].tolist() == df
    assert result.table["pvalue"].isna().tolist() == [value == 0 for value in df]
    assert "Too few occasions" in notes(result)


@pytest.mark.parametrize("table", [{"100": 9, "110": 3}, {"A.B": 4}, {"A..": 4}])
def test_nothing_to_test_gives_no_chat(table):
    result = gof(counts(table))
    assert result.df == 0
    assert np.isnan([result.chat, result.pvalue]).all()
    assert "Nothing could be tested" in repr(result)


def test_an_occasion_with_no_search_is_left_out_of_its_group(sexes):
    gappy = put(sexes["M"], 2, ".")
    result = gof(stack({"F": sexes["F"], "M": gappy}), by="sex")
    assert result.chi2 == pytest.approx(gof(sexes["F"]).chi2 + gof(put(sexes["M"], 2, "")).chi2)
    assert 3 not in set(result.details.query("sex == 'M'")["occasion"])
    assert "with sex = M were not looked for ('.') at 3" in notes(result)


def test_an_uneven_search_is_refused(sexes):
    with pytest.raises(DataError, match=r"occasion 3, .*row.* has '\.'.*by="):
        gof(stack({"F": sexes["F"], "M": put(sexes["M"], 2, ".")}))


def test_dots_before_marking_and_after_a_loss_are_harmless(sexes):
    plain = pd.concat([sexes["F"], counts({"00AA0A": 7, "AA0000": -3})], ignore_index=True)
    dotted = pd.concat([sexes["F"], counts({"..AA0A": 7, "AA....": -3})], ignore_index=True)
    assert_frame_equal(gof(dotted).table, gof(plain).table)


def test_many_states_are_refused_unless_collapsed():
    frame = simulate(7, 500, 5, 25)
    with pytest.raises(DataError, match=r"25 states.*collapse=True"):
        gof(frame)
    assert gof(frame, collapse=True).df > 0


@pytest.mark.parametrize(
    ("table", "options", "error", "message"),
    [
        ({"11": 3}, {}, DataError, "at least 3 occasions"),
        ({"100": 3}, {"drop_first": True}, DataError, "No animal was seen twice"),
        ({"110": 3}, {"by": "Sex"}, DataError, "'Sex'.*Choose among.*'mass'"),
        ({"110": 3}, {"by": "mass"}, DataError, "'mass'.*no value in .*row"),
        ({"110": 3}, {"by": 1}, TypeError, "column's name"),
        ({"110": 3}, {"collapse": "no"}, TypeError, "True or False"),
    ],
)
def test_bad_input_is_explained(table, options, error, message):
    with pytest.raises(error, match=message):
        gof(counts(table).assign(mass=np.nan), **options)


def test_the_summary_warns_of_sparse_data_and_escapes_labels():
    result = gof(stack({"a": simulate(8, 40, 8)}, name="<b>"), by="<b>")
    assert "The data are sparse" in notes(result)
    assert "by &lt;b&gt;" in result._repr_html_()


def test_importing_is_cheap():
    code = (
        "import sys, capmark.inference.gof; "
        "assert not {'statsmodels', 'capmark.report'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
