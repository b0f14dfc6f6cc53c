"""Ridges, boundaries and second peaks."""

import numpy as np
import pandas as pd
import pytest
from plain_models import covariance, cutoff, deviance_of, rise, simulate
from scipy import special

import capmark as cm

FRAME = simulate(300, [0.8, 0.5, 0.7, 0.6], 0.65)


def words(fit):
    return " ".join(str(fit.summary()).split())


def test_the_last_survival_and_capture_are_confounded():
    fit = cm.CJS(cm.Histories(FRAME, occasions=range(2001, 2006)), survival="t", capture="t").fit()
    table = pd.concat([fit.estimates("survival"), fit.estimates("capture")], ignore_index=True)
    assert (fit.df_model, fit.converged) == (7, True)
    assert list(table.index[~table["identifiable"]]) == [3, 7]
    assert table.loc[[3, 7], ["se", "lower", "upper"]].isna().all(axis=None)
    assert list(np.flatnonzero(fit.bse.isna())) == [3, 7]
    assert "survival in 2004 with capture in 2005" in words(fit)

    # With the last capture at 1, the last survival is the product.
    plain, p = deviance_of(FRAME), table["estimate"].to_numpy()[:7].copy()
    p[3] *= table["estimate"][7]

    def deviance(p):
        return plain(p[:4], [*p[4:], 1])

    se = np.sqrt(np.diag(covariance(deviance, p)))
    np.testing.assert_allclose(table["se"].dropna(), np.delete(se, 3), rtol=1e-3)
    found = fit.derive(lambda e: [e.survival[2004] * e.capture[2005], e.survival[2004] ** 2])
    assert found["identifiable"].tolist() == [True, False]
    assert found["se"].tolist() == pytest.approx([se[3], np.nan], rel=1e-3, nan_ok=True)
    profiled = fit.estimates("survival", method="profile")
    assert rise(deviance, p, 2, profiled["upper"][2]) == pytest.approx(cutoff(), abs=0.01)
    assert np.isnan(fit.t_test("survival: t[2004] = 0").pvalue)
    with pytest.raises(ValueError, match="use lrtest"):
        fit.wald_test("survival: t[2004] = 0")
    assert fit.wald_test_terms().table["df_constraint"].tolist() == [2, 2]


def test_the_dipper_product(shared):
    birds = cm.read_inp(shared / "data/public/dipper.inp", groups=2, occasions=range(1981, 1988))
    fit = cm.CJS(birds, survival="t", capture="t").fit()
    assert "survival in 1986 with capture in 1987" in words(fit)
    found = fit.derive(lambda e: e["survival"][1986] * e["capture"][1987]).iloc[0]
    # 52 of the 98 birds released in 1986 were seen in 1987.
    assert found["identifiable"]
    assert found["estimate"] == pytest.approx(52 / 98)
    assert found["se"] == pytest.approx(np.sqrt(52 * 46 / 98**3), rel=1e-4)


def test_a_move_that_nobody_makes():
    frame = simulate(300, [0.8] * 4, 0.7, [[1, 0], [0.3, 0.7]], codes="AB")
    fit = cm.Multistate(frame, survival="i", capture="i").fit()
    moves = fit.estimates("transition").set_index(["f", "to"])
    never, stays, back = moves.loc["A", "B"], moves.loc["A", "A"], moves.loc["B", "A"]
    assert (fit.df_model, fit.converged) == (4, True)
    assert moves["boundary"].tolist() == [True, True, False, False]
    assert moves["identifiable"].all()
    assert (never["estimate"], never["lower"], stays["upper"]) == (0, 0, 1)
    assert stays["lower"] == pytest.approx(1 - never["upper"], abs=1e-5)
    assert np.isnan(never["se"])

    plain, rest = (
        deviance_of(frame, "AB"),
        [fit.estimates(n).iloc[0] for n in ("survival", "capture")],
    )
    p = np.array([*(row["estimate"] for row in rest), back["estimate"], 0])

    def deviance(p):
        return plain(p[0], p[1], [[1 - p[3], p[3]], [p[2], 1 - p[2]]])

    assert rise(deviance, p, 3, never["upper"]) == pytest.approx(cutoff(), abs=0.01)
    se = np.sqrt(np.diag(covariance(lambda q: deviance([*q, 0]), p[:3])))
    assert [row["se"] for row in (*rest, back)] == pytest.approx(se, rel=1e-3)
    limits = fit.conf_int(method="profile").loc["transition: f[A].to[B]"]
    assert limits.tolist() == pytest.approx([-np.inf, special.logit(never["upper"])], abs=1e-2)
    assert "boundary" in words(fit)
    assert fit.derive(lambda e: e.transition["A", "B"] * e.survival)["boundary"].all()


def test_everyone_survives_and_is_seen():
    fit = cm.CJS(pd.DataFrame({"ch": ["111", "011"], "freq": [10, 5]})).fit()
    assert (fit.df_model, fit.converged) == (2, True)
    for name in ("survival", "capture"):
        found = fit.estimates(name).iloc[0]
        assert (found["estimate"], found["upper"], found["boundary"]) == (1, 1, True)
        assert found["lower"] == pytest.approx(np.exp(-cutoff() / 50), abs=1e-4)


def test_a_year_without_captures_leaves_only_a_product():
    frame = FRAME.assign(ch=FRAME["ch"].str[:2] + "0" + FRAME["ch"].str[3:]).query("ch != '00000'")
    fit = cm.CJS(frame, survival="t", capture="t(2 4 5, 3)").fit()
    assert fit.estimates("survival")["identifiable"].tolist() == [True, False, False, True]
    assert fit.estimates("capture")["boundary"].tolist() == [False, True, False, False]
    assert fit.df_model == 5
    assert fit.derive(lambda e: e.survival[2] * e.survival[3])["se"].item() > 0
    assert "survival in 2 with survival in 3" in words(fit)


def test_a_group_with_no_recaptures_has_no_se_that_looks_real():
    lost = pd.DataFrame({"ch": ["10000", "01000"] * 10, "site": "far"})
    frame = pd.concat([FRAME.assign(site="near"), lost], ignore_index=True)
    fit, alone = cm.CJS(frame, survival="site", capture="site").fit(), cm.CJS(FRAME).fit()
    for name in ("survival", "capture"):
        far, near = (fit.estimates(name).iloc[k] for k in (0, 1))
        assert near["se"] == pytest.approx(alone.estimates(name)["se"].item(), rel=1e-4)
        assert np.isnan(far["se"])
        # Either may be anything, as long as the other is 0.
        assert not far["identifiable"] or (far["lower"], far["upper"]) == (0, 1)


def test_the_two_peaks_of_dupuis(shared):
    model = cm.Multistate(cm.read_inp(shared / "data/public/dupuis.inp"), survival="i", capture="i")
    fit = model.fit()
    assert fit.peaks["deviance"].tolist() == pytest.approx([408.531, 411.5823], abs=0.01)
    assert fit.peaks["starts"].sum() == fit.mle_retvals["starts"]
    assert "another peak, at deviance 411.58" in words(fit)
    assert "WARNING" not in words(fit)
    trapped = model.fit([3, -1, -1, 0], starts=1)
    assert (trapped.deviance, trapped.converged) == (pytest.approx(411.5823, abs=0.01), True)
    assert "WARNING: The best peak was reached only once" in words(trapped)
    assert model.fit([3, -1, -1, 0]).deviance == pytest.approx(fit.deviance)


def test_a_product_of_zero_puts_neither_part_on_a_boundary():
    frame = FRAME.assign(ch=FRAME["ch"].str[:4] + "0")
    fit = cm.CJS(frame, survival="t", capture="t").fit()
    for name in ("survival", "capture"):
        last = fit.estimates(name).iloc[-1]
        assert not last["identifiable"] and not last["boundary"]


def test_a_profile_lets_other_estimates_leave_their_boundaries():
    frame = simulate(30, [0.9, 0.6, 0.9, 0.7], 0.8, seed=9)
    fit, plain = cm.CJS(frame, survival="t", capture="t").fit(), deviance_of(frame)
    at = np.concatenate([fit.estimates(name)["estimate"] for name in ("survival", "capture")])
    upper = fit.estimates("survival", at={"t": 2}, method="profile")["upper"].item()
    assert rise(lambda p: plain(p[:4], p[4:]), at, 1, upper) == pytest.approx(cutoff(), abs=0.01)
