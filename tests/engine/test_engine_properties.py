"""What must hold of any likelihood, and the cases that break naive ones."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from hidden_paths import STUDIES, expit, histories

import capmark as cm

UNCERTAIN = {
    "initial": cm.Step("state", "i *"),
    "transition": cm.Step("fate", "s s *; s s *; - - *", "f.to"),
    "event": cm.Step("event", "* a - u; * - b u; * - - -", "f.to"),
    "events": list("0123"),
}


def frame(*rows, freq=1, **columns):
    return pd.DataFrame({"ch": rows, "freq": freq, **columns})


def somewhere(model, seed=0):
    return np.random.default_rng(seed).normal(0, 0.7, len(model.param_names))


@pytest.mark.parametrize(
    ("kind", "arguments", "firsts", "codes"),
    [
        (cm.CJS, {"survival": "t", "capture": "a2"}, "1", "01"),
        (cm.Multistate, {"states": ["A", "B"]}, "B", "0AB"),
        (cm.Multievent, UNCERTAIN, "123", "0123"),
    ],
)
def test_all_possible_histories_add_to_one(kind, arguments, firsts, codes):
    every = ["".join(ch) for ch in product(firsts, codes, codes)]
    model = kind(frame(*every), **arguments)
    params = somewhere(model)
    whole = model.loglike(params)
    # Counting one history twice adds its log-probability, and leaves the design as it is.
    twice = (frame(*every, freq=1 + unit) for unit in np.eye(len(every), dtype=int))
    logs = [model.update(data=data).loglike(params) - whole for data in twice]
    assert np.exp(logs).sum() == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize("name", ["cjs", "multistate", "multievent"])
def test_order_and_counts_change_nothing(name):
    study = STUDIES[name]()
    model, table = study.model, study.frame
    single = table.loc[table.index.repeat(table["freq"].abs())].sample(frac=1, random_state=1)
    single = single.assign(freq=np.sign(single["freq"]))
    other = model.update(data=cm.Histories(single, intervals=model.data.intervals))
    params = somewhere(model) / 5
    assert other.param_names == model.param_names
    assert other.loglike(params) == pytest.approx(model.loglike(params), rel=1e-11)


def test_renaming_states_changes_nothing():
    table, new = frame(*histories(60, 5, "00ABC", 7)), str.maketrans("ABC", "z7k")
    model = cm.Multistate(table)
    renamed = cm.Multistate(table.assign(ch=table["ch"].str.translate(new)))
    params = pd.Series(somewhere(model), model.param_names)
    same = params.rename(lambda name: name.translate(new))
    assert list(same.index) != renamed.param_names
    assert renamed.loglike(same) == pytest.approx(model.loglike(params), rel=1e-12)


def test_a_first_capture_at_the_end_counts_only_if_its_event_is_modelled():
    rows = ["110", "102", "033", "200"]
    without, added = (cm.CJS(frame(*rows, *more)).loglike([0.3, -0.2]) for more in ([], ["001"]))
    assert added == pytest.approx(without, rel=1e-13)

    model = cm.Multievent(frame(*rows), **UNCERTAIN)
    b = pd.Series(somewhere(model), model.param_names)
    sure = expit(b["event: f[1].to[1]"] - b["event: f[1].to[3]"])
    added = model.update(data=frame(*rows, "001")).loglike(b)
    assert added - model.loglike(b) == pytest.approx(np.log(expit(b["state: intercept"]) * sure))


def test_a_removed_animal_is_not_merged_with_a_released_one():
    phi, p = expit(0.3), expit(-0.2)
    found = cm.CJS(frame("110", "110", freq=[2, -3])).loglike([0.3, -0.2])
    assert found == pytest.approx(5 * np.log(phi * p) + 2 * np.log(1 - phi * p))


@pytest.mark.parametrize("states", ["ABC", "ABCDEFGHIJK"])
def test_the_rest_of_a_row_shares_what_a_fixed_move_leaves(states):
    table = frame(*histories(150, 3, "0" + states, 8))
    fixed = {"transition": {"f(A).to(B)": 0.3}}
    model = cm.Multistate(table, survival="i", transition="i", capture="i", fixed=fixed)
    row = model.fit(starts=1).estimates("transition").query("f == 'A'").set_index("to")
    assert row.loc["B", ["estimate", "se", "fixed"]].tolist() == [0.3, 0, True]
    assert row["estimate"].drop("B").sum() == pytest.approx(0.7)
    assert len(row) == len(states)


@pytest.mark.parametrize(
    ("fixed", "message"),
    [
        ({"transition": {"f(A).to(B)": 0.6, "f(A).to(C)": 0.5}}, "row A add up to 1.1"),
        ({"transition": {"f(A).to(A)": 0.5}}, "selects no free cell"),
        ({"survival": {"f(A)": 1.2}}, "from 0 to 1"),
        ({"survival": {"f(A)": 0.2, "t(1)": 0.3}}, "another phrase fixes"),
        ({"survial": {"i": 1}}, "Did you mean 'survival'"),
        ({"survival": {"Time": 1}}, "a slope cannot select"),
    ],
)
def test_impossible_fixed_cells_are_refused(fixed, message):
    with pytest.raises(cm.FormulaError, match=message):
        cm.Multistate(frame("AB0C", "BCA0", "C0BA"), fixed=fixed)


def test_certain_capture_gives_binomial_survival():
    table = frame("111", "110", "100", "011", freq=[10, 5, 8, 4])
    fit = cm.CJS(table, fixed={"capture": {"i": 1}}).fit()
    survived, at_risk = 29, 42
    found = fit.estimates("survival").iloc[0]
    assert (fit.df_model, fit.converged) == (1, True)
    assert found["estimate"] == pytest.approx(survived / at_risk)
    assert found["se"] == pytest.approx(np.sqrt(survived * (at_risk - survived) / at_risk**3))
    assert fit.estimates("capture")["fixed"].all()


def test_an_impossible_history_names_its_row_and_occasion():
    data = cm.Histories(frame("AAB0", "AB0A", "BB00"), occasions=range(2001, 2005))
    for forbid in ({"moves": "* y; - *"}, {"fixed": {"transition": {"f(B)": 0}}}):
        with pytest.raises(cm.DataError, match=r"row 1.*impossible at occasion 2004"):
            cm.Multistate(data, **forbid).fit()


def test_300_occasions_do_not_underflow():
    model = cm.CJS(frame("1" + "0" * 298 + "1", "10" * 150))
    params = [-3.0, 3.0]
    phi, p = expit(np.array(params))
    first = 299 * np.log(phi) + 298 * np.log(1 - p) + np.log(p)
    second = 149 * np.log(phi**2 * p * (1 - p)) + np.log(1 - phi * p)
    assert first < -1700
    assert model.loglike(params) == pytest.approx(first + second, rel=1e-11)
    assert np.isfinite(model.hessian(params)).all()


def test_fixing_the_first_event_changes_nothing():
    study = STUDIES["hidden_classes"]()
    fixed = study.model.update(fixed={"capture": {"firste": 1}})
    params = somewhere(fixed)
    assert fixed.param_names == study.model.param_names
    assert fixed.loglike(params) == pytest.approx(study.loglike(params))


def test_unequal_intervals_need_a_step_that_is_per_time():
    with pytest.raises(cm.DataError, match="per_time"):
        cm.Multievent(cm.Histories(frame("123"), intervals=[1, 2]), **UNCERTAIN)


def test_a_state_that_the_model_lacks_is_named():
    with pytest.raises(cm.DataError, match=r"row 1 has 'C' at occasion 3"):
        cm.Multistate(frame("AB0", "A0C"), states=["A", "B"])


def test_rows_after_a_detection_step_are_not_called_states():
    model = STUDIES["multievent"]().model.update(states=["breeder", "resting"])
    assert list(model.pattern("detection").index) == ["breeder", "resting", "dead"]
    assert list(model.pattern("change").columns) == ["breeder", "resting", "dead"]
    assert list(model.pattern("assignment").index) == ["1", "2", "3"]
