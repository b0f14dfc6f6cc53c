"""The model in which every band has its own share, against closed forms."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import capmark as cm

EDGES = [0, 5, 10, 50, 100]
TABLE = pd.DataFrame(
    {
        "recaptures": [812, 131, 137, 21],
        "ringed": [488.63, 510.52, 1747.22, 1907.90],
        "counted": [56.13, 392.03, 4438.80, 7337.36],
    }
)
N, RATE = TABLE["recaptures"].to_numpy(), (TABLE["ringed"] / TABLE["counted"]).to_numpy()
SHARES = N / RATE / (N / RATE).sum()
COVARIANCE = (J := np.diag(SHARES) - np.outer(SHARES, SHARES)) @ np.diag(1 / N) @ J
DROP = stats.chi2.ppf(0.95, 1) / 2


@pytest.fixture(scope="module")
def fit():
    return cm.DispersalDistance(TABLE, edges=EDGES).fit()


def test_the_published_table(fit):
    found = fit.estimates("dispersal")
    assert list(found["band"]) == ["0–5", "5–10", "10–50", "50–100"]
    assert list(found["estimate"].round(2)) == [0.15, 0.16, 0.56, 0.13]
    # The paper's intervals are symmetric.
    limits = [(found["estimate"] + z * found["se"]).round(2).tolist() for z in (-1.96, 1.96)]
    assert limits == [[0.13, 0.13, 0.50, 0.08], [0.17, 0.19, 0.61, 0.18]]
    assert "uncorrected" in str(fit.summary())


def test_closed_forms(fit):
    found = fit.estimates("dispersal")
    np.testing.assert_allclose(found["estimate"], SHARES, rtol=1e-6)
    np.testing.assert_allclose(found["se"], np.sqrt(np.diag(COVARIANCE)), rtol=1e-5)
    np.testing.assert_allclose(found["uncorrected"], N / N.sum())
    np.testing.assert_allclose(fit.bse, np.sqrt(1 / N[0] + 1 / N[1:]), rtol=1e-5)
    assert fit.llf == pytest.approx(N @ np.log(N / N.sum()))
    assert (fit.df_model, fit.nobs, fit.converged) == (3, 1101, True)
    np.testing.assert_allclose(fit.with_chat(4).estimates("dispersal")["se"], 2 * found["se"])


@pytest.mark.parametrize(("name", "factor"), [("ringed", 1e-9), ("counted", 1e12), ("counted", 3)])
def test_the_units_of_effort_change_nothing(fit, name, factor):
    scaled = fit.model.update(table=TABLE.assign(**{name: TABLE[name] * factor})).fit()
    pd.testing.assert_frame_equal(scaled.estimates("dispersal"), fit.estimates("dispersal"))


def test_profile_limits_are_where_the_likelihood_drops(fit):
    def drop(share):
        def loss(x):
            q = RATE * np.append((1 - share) * np.exp([0, *x]) / np.exp([0, *x]).sum(), share)
            return -N @ np.log(q / q.sum())

        return optimize.minimize(loss, [0.0, 1.0]).fun + fit.llf

    row = fit.estimates("dispersal", at={"band": "50–100"}, method="profile").squeeze()
    assert [drop(row["lower"]), drop(row["upper"])] == pytest.approx([DROP, DROP], abs=2e-3)
    assert row["uncorrected"] == 21 / 1101


@pytest.mark.parametrize("counts", [(40, 0), (0, 40), (2_000_000, 0)])
def test_an_empty_band_of_two_has_the_binomial_limit(counts):
    table = pd.DataFrame({"recaptures": counts, "ringed": [9, 2], "counted": [3, 8]})
    found = cm.DispersalDistance(table).fit().estimates("dispersal")
    empty, rate = np.argmin(counts), [3, 0.25]
    odds = np.expm1(DROP / max(counts)) * rate[1 - empty] / rate[empty]
    assert found["boundary"].all() and found["se"].isna().all()
    assert found.loc[empty, ["estimate", "lower"]].tolist() == [0, 0]
    assert found.loc[empty, "upper"] == pytest.approx(odds / (1 + odds), rel=2e-3)


@pytest.mark.parametrize("empty", range(4))
def test_an_empty_band_leaves_the_others_as_they_are_without_it(empty):
    fit = cm.DispersalDistance(TABLE.assign(recaptures=N * (np.arange(4) != empty))).fit()
    found = fit.estimates("dispersal")
    rest = cm.DispersalDistance(TABLE.drop(empty)).fit().estimates("dispersal")
    assert list(found["boundary"]) == [k == empty for k in range(4)]
    assert fit.df_model == 3 and fit.converged
    columns = ["estimate", "se"]
    np.testing.assert_allclose(found.drop(empty)[columns], rest[columns], rtol=1e-5)


def test_derive(fit):
    found = fit.derive(lambda e: e["dispersal"]["10–50"] + e["dispersal"]["50–100"]).iloc[0]
    assert found["estimate"] == pytest.approx(SHARES[2:].sum())
    assert found["se"] == pytest.approx(np.sqrt(COVARIANCE[2:, 2:].sum()), rel=1e-4)


def test_simulation_covers_the_truth(fit):
    rng, covered = np.random.default_rng(0), []
    for _ in range(200):
        table = fit.model.simulate(fit.params, rng)
        assert table["recaptures"].sum() == 1101
        found = fit.model.update(data=table).fit().estimates("dispersal")
        covered.append((found["lower"] < SHARES) & (found["upper"] > SHARES))
    assert np.mean(covered, axis=0) == pytest.approx(0.95, abs=0.04)
    assert fit.model.data.equals(TABLE)


def test_pickling(fit):
    again = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_frame_equal(again.estimates("dispersal"), fit.estimates("dispersal"))


def test_bands_take_the_users_names():
    names = ["near", "<b>", "$x$", "far"]
    for table in (TABLE.set_axis(names), TABLE.assign(band=names), TABLE.assign(km=names)):
        fit = cm.DispersalDistance(table, edges=EDGES).fit()
        assert list(fit.estimates("dispersal")["band"]) == names
    assert "<b>" not in fit._repr_html_() + fit.model._repr_html_()


def test_other_column_names():
    table = TABLE.set_axis(["n", "R", "D"], axis=1)
    model = cm.DispersalDistance(table, recaptures="n", ringed="R", counted="D")
    np.testing.assert_allclose(model.fit().estimates("dispersal")["estimate"], SHARES, rtol=1e-6)
    assert list(model.simulate([0, 0, 0], 1)) == ["n", "R", "D"]


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE.assign(ringed=[1, 0, 1, 1]), {"edges": EDGES}, "no ringing effort in band 5–10"),
        (TABLE.assign(counted=[1, 1, 0, 1]), {}, "no birds counted in band 3"),
        (TABLE.assign(counted=[1, None, 1, 1]), {}, "band 2, 'counted' is nan"),
        (TABLE.assign(ringed=[1, "1,5", 1, 1]), {}, "band 2, 'ringed' is '1,5'"),
        (TABLE.assign(recaptures=[1, -1, 1, 1]), {}, "0 or more"),
        (TABLE.assign(recaptures=[0.7, 0.1, 0.1, 0.1]), {}, "whole number"),
        (TABLE.assign(recaptures=0), {}, "No band has a recapture"),
        (TABLE.assign(band=list("abbc")), {}, "Two bands are named 'b'"),
        (TABLE, {"ringed": "ringd"}, "Did you mean 'ringed'"),
        (TABLE, {"ringed": "counted"}, "three different"),
        (TABLE, {"edges": [5, 10, 50, 100]}, "needs 5 limits"),
        (TABLE, {"edges": [0, 10, 5, 50, 100]}, "rising"),
        (TABLE, {"edges": [0, 5, 10, 50, np.nan]}, "rising"),
        (TABLE, {"kernel": "weibull"}, "needs the bands' limits"),
        (TABLE.head(1), {}, "two or more"),
        (TABLE.to_numpy(), {}, "must be a DataFrame"),
    ],
)
def test_bad_tables(table, options, message):
    with pytest.raises(cm.DataError, match=message):
        cm.DispersalDistance(table, **options)


def test_bad_requests(fit):
    with pytest.raises(ValueError, match="needs a kernel"):
        fit.estimates("distance")
    with pytest.raises(ValueError, match="no covariates"):
        fit.estimates("dispersal", at={"sex": "F"})
    with pytest.raises(ValueError, match="Choose from 0–5"):
        fit.estimates("dispersal", at={"band": "0-5"})
    with pytest.raises(ValueError, match="Did you mean 'weibull'"):
        fit.model.update(kernel="weibul")
