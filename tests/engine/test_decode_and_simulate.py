"""Fits, decoded states and simulated histories against a sum over every hidden path."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hidden_paths import STUDIES
from scipy import stats

import capmark as cm

NAMES = ["cjs", "multistate", "multievent", "hidden_classes"]


@cache
def fitted(name):
    return STUDIES[name]().model.fit(starts=1)


@pytest.mark.parametrize("name", NAMES)
def test_decode(name):
    study, fit = STUDIES[name](), fitted(name)
    decoded, b = fit.decode(), study.named(fit.params)
    assert fit.llf == pytest.approx(study.loglike(fit.params.to_numpy()), abs=1e-6)
    for row, x in enumerate(study.frame.itertuples()):
        start, paths, p = study.paths(b, x)
        own = decoded.loc[row]
        assert list(own.index) == list(range(start + 1, start + 1 + paths.shape[1]))
        expected = [np.bincount(states, p) / p.sum() for states in paths.T]
        np.testing.assert_allclose(own.drop(columns="path"), expected, atol=1e-6)
        chosen = (paths == own["path"].cat.codes.to_numpy()).all(axis=1)
        assert p[chosen] == pytest.approx([p.max()], rel=1e-6)


def test_estimates_are_the_matrices_of_the_likelihood():
    study, fit = STUDIES["multistate"](), fitted("multistate")
    b, x = study.named(fit.params), pd.Series({"mass": 1.5})
    # The first interval has length 1.
    expected = study.move(b, x, 0, 0)[:3, :3]
    survival = fit.estimates("survival", at={"mass": 1.5})["estimate"].to_numpy()
    moves = fit.estimates("transition", at={"a": 1}).pivot(index="f", columns="to")["estimate"]
    np.testing.assert_allclose(survival[:, None] * moves.fillna(0), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "rows"),
    [("cjs", ["01.111", "001111"]), ("multistate", ["0U0.A", "00BAB"]), ("multievent", ["00123"])],
)
def test_simulated_histories_have_their_probabilities(name, rows):
    study, n = STUDIES[name](), 20_000
    template = study.frame.iloc[[0] * len(rows)].assign(ch=rows, freq=n, kind=range(len(rows)))
    table = pd.concat([study.frame.assign(freq=1, kind=-1), template], ignore_index=True)
    model = study.model.update(data=cm.Histories(table, intervals=study.model.data.intervals))
    params = np.random.default_rng(3).normal(0, 0.3, len(model.param_names))
    params *= [0.2 if "mass" in label else 1 for label in model.param_names]
    drawn = model.simulate(params, rng=4).to_frame()
    pd.testing.assert_frame_equal(drawn, model.simulate(params, rng=4).to_frame())
    for kind, ch in enumerate(rows):
        own = drawn[drawn["kind"] == kind]
        assert own["freq"].sum() == n
        assert {c.find(".") for c in own["ch"]} == {ch.find(".")}
        p = np.array([study.paths(study.named(params), x)[2].sum() for x in own.itertuples()])
        assert p.sum() == pytest.approx(1, abs=2e-3)
        assert stats.chisquare(own["freq"], n * p / p.sum()).pvalue > 0.001


def test_simulated_losses_keep_their_rate():
    table = pd.DataFrame({"ch": ["110", "110", "101"], "freq": [3000, -1000, 2000]})
    drawn = cm.CJS(table).simulate([2.0, 1.0], rng=0).to_frame()
    second = drawn[drawn["ch"].str[1] == "1"]
    assert set(drawn.query("freq < 0")["ch"]) == {"110"}
    lost = -second["freq"].clip(upper=0).sum() / second["freq"].abs().sum()
    assert lost == pytest.approx(0.25, abs=0.025)
