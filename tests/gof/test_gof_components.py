"""Each component against tables counted from the text of the histories, and against simulation."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
from gof_simulation import counts, simulate
from scipy import stats
from statsmodels.tools.sm_exceptions import HypothesisTestWarning

from capmark.inference.gof import gof

# One simulated data set in twenty fails a test by chance.
pytestmark = pytest.mark.filterwarnings("ignore:M..TEC is inconclusive")


def pearson(frame, cell):
    """χ² and df of the table in which `cell` puts each history, or leaves it out with None."""
    table = Counter()
    for history, freq in zip(frame["ch"], frame["freq"], strict=True):
        if key := cell(history):
            table[key] += freq
    result = stats.chi2_contingency(pd.Series(table).unstack(fill_value=0), correction=False)
    return np.array([result.statistic, result.dof])


def piece(result, component, occasion, state=None):
    rows = result.details.query("component == @component and occasion == @occasion")
    rows = rows if state is None else rows[rows["state"] == state]
    (values,) = rows[["chi2", "df"]].to_numpy()
    return values


# All of these look from the third occasion.
def before(history):
    return history[:2].rstrip("0")[-1:]


def after(history):
    return history[3:].lstrip("0")[:1]


def delay(history):
    return len(history[3:]) - len(history[3:].lstrip("0"))


def test_one_state_tables():
    frame = simulate(1, 20_000, 6, capture=0.4)
    known = frame[[bool((before(h) or h[2] == "A") and after(h)) for h in frame["ch"]]]
    expected = {
        "3.SR": pearson(frame, lambda h: h[2] == "A" and (before(h), after(h))),
        "3.SM": pearson(known, lambda h: h[2] == "A" and (before(h), delay(h))),
        "2.CT": pearson(known, lambda h: (h[2], h[3])),
        "2.CL": pearson(known, lambda h: h[3] == "0" and (h[2], delay(h))),
    }
    result = gof(frame)
    for name, values in expected.items():
        assert piece(result, name, 3) == pytest.approx(values), name


def test_multistate_tables():
    frame = simulate(2, 100_000, 5, 2, capture=0.4)
    here = frame[frame["ch"].str[2] == "B"]
    old = here[[bool(before(h)) for h in here["ch"]]]
    remainder = (
        pearson(here, lambda h: after(h) and (bool(before(h)), f"{delay(h)}{after(h)}"))
        + pearson(old, lambda h: (before(h), bool(after(h))))
        + pearson(old, lambda h: after(h) == "A" and (before(h), delay(h)))
        + pearson(old, lambda h: after(h) == "B" and (before(h), delay(h)))
    )
    expected = {
        "3G.SR": pearson(here, lambda h: (bool(before(h)), bool(after(h)))),
        "WBWA": pearson(old, lambda h: after(h) and (before(h), after(h))),
        "3G.SM": remainder,
    }
    result = gof(frame)
    for name, values in expected.items():
        assert piece(result, name, 3, "B") == pytest.approx(values), name


def test_sites_that_exchange_nobody_give_the_sum_of_their_own_tests():
    one, other = simulate(3, 20_000, 6, capture=0.4), simulate(4, 20_000, 6, capture=0.4)
    both = pd.concat([one, other.assign(ch=other["ch"].str.replace("A", "B"))], ignore_index=True)
    apart = gof(one).table["chi2"] + gof(other).table["chi2"]
    together = gof(both).table["chi2"][["3G.SR", "3G.SM", "M.ITEC", "M.LTEC"]]
    assert together.to_numpy() == pytest.approx(apart.to_numpy(), abs=1e-3)


def test_losses_on_capture_are_not_releases():
    kept = {"111": 20, "110": 10, "011": 12, "010": 30}
    frame = pd.concat([counts(kept), counts({"110": -50, "111": -5})], ignore_index=True)
    result = gof(frame)
    expected = stats.chi2_contingency([[25, 10], [12, 30]], correction=False).statistic
    assert result.table.loc["3.SR", "signed"] == pytest.approx(np.sqrt(expected))
    assert result.m_array.to_numpy().tolist() == [[85, 85, 0, 0], [77, 0, 37, 40]]


def test_the_signed_statistic_counts_tested_occasions_only():
    result = gof(counts({"11100": 20, "11000": 10, "01100": 12, "01000": 30}))
    row = result.table.loc["3.SR"]
    assert (row["df"], row["signed"] ** 2) == pytest.approx((1, row["chi2"]))


def test_a_state_with_no_new_animals_adds_no_df():
    frame = counts({"AAA": 20, "AA0": 10, "0AA": 12, "0A0": 30, "ABA": 9, "AB0": 9})
    assert gof(frame).table.loc["3G.SR", "df"] == 1


def test_an_occasion_with_an_empty_base_is_skipped_and_the_rest_tested():
    frame = simulate(5, 5000, 6, 2)
    frame["ch"] = [h[0] + h[1].replace("B", "0") + h[2:] for h in frame["ch"]]
    details = gof(frame[frame["ch"] != "000000"]).details
    assert details.query("component == 'M.ITEC'")["df"].tolist() == [0, 4, 4]


def test_a_state_that_is_only_marked_in_does_not_block_the_mixture_tests():
    frame = simulate(6, 5000, 6, 2)
    frame["ch"] = frame["ch"].str.replace("^B", "J", regex=True)
    assert (gof(frame).details.query("component == 'M.ITEC'")["df"] > 0).all()


def test_statistics_grow_with_the_counts_and_do_not_overflow():
    frame = simulate(7, 50_000, 5, 2, capture=0.4)
    small, large = gof(frame).table, gof(frame.assign(freq=frame["freq"] * 10**5)).table
    assert large["df"].tolist() == small["df"].tolist()
    assert large["chi2"].to_numpy() == pytest.approx(small["chi2"].to_numpy() * 1e5, rel=1e-3)


@pytest.mark.parametrize("states", [1, 2])
def test_p_values_are_uniform_under_the_model(states):
    tables = pd.concat(gof(simulate(seed, 4000, 5, states)).table for seed in range(60))
    for name, pvalues in tables.groupby("component")["pvalue"]:
        assert stats.kstest(pvalues, "uniform").pvalue > 0.001, name


@pytest.mark.parametrize(
    ("states", "departure", "component", "sign", "words"),
    [
        (1, {"transients": 0.3}, "3.SR", 1, "suggests transients"),
        (1, {"trap": 0.25}, "2.CT", -1, "suggests trap-happiness"),
        (1, {"trap": -0.25}, "2.CT", 1, "suggests trap-shyness"),
        (2, {"transients": 0.3}, "3G.SR", 1, "suggests transients"),
        (2, {"trap": 0.25}, "M.ITEC", np.nan, "suggests trap dependence"),
        (2, {"memory": 0.4}, "WBWA", np.nan, "suggests memory"),
    ],
)
def test_a_departure_is_found_and_named(states, departure, component, sign, words):
    result = gof(simulate(8, 6000, 7, states, **departure))
    assert result.table["pvalue"].idxmin() == component
    assert result.table.loc[component, "pvalue"] < 1e-6
    np.testing.assert_equal(np.sign(result.table.loc[component, "signed"]), sign)
    assert words in " ".join(result.summary().extra_txt)


def test_a_failure_that_comes_from_sparse_mixtures_is_called_inconclusive():
    with pytest.warns(HypothesisTestWarning, match="is inconclusive.*collapse=True"):
        result = gof(simulate(1, 1200, 7, 8))
    notes = " ".join(result.summary().extra_txt)
    assert "TEC is inconclusive" in notes
    assert "TEC fails" not in notes
