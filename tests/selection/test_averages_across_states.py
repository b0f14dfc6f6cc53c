import numpy as np
import pandas as pd
import pytest
from selection_support import check_by_hand, evenly, songbird, songbirds, variables

import capmark as cm


@pytest.fixture(scope="module")
def gulls():
    study = cm.datasets.gull(sites=4, animals=600)
    options = {"survival": "i", "capture": "i", "covariates": {"distance": study.distance}}
    return cm.Multistate(study.data, **options), cm.LeaveSettle(study.data, leaving="i", **options)


@pytest.fixture(scope="module")
def free(gulls):
    return gulls[0].fit(starts=1)


def test_f_and_to_are_the_same_state_in_survival(gulls):
    fits = [gulls[0].update(survival=formula).fit(starts=1) for formula in ("i", "f", "to(1,2:)")]
    table = check_by_hand(evenly(fits), "survival", ["f"])
    assert len(table) == 4 and list(table["f"]) == list(table["to"])


def test_leave_settle_averages_with_multistate(gulls, free):
    by_distance = gulls[1].update(settlement="distance", leaving="t(1:3,4:)").fit(starts=1)
    models = evenly({"free": free, "distance": by_distance})
    table = check_by_hand(models, "transition", ["f", "to", "t"], {"t": [1994, 1999]})
    assert len(table) == 32
    np.testing.assert_allclose(table.groupby(["f", "t"], observed=True)["estimate"].sum(), 1)
    leaving = models.average("leaving")
    assert set(leaving["left_out"]) == {"free"}
    np.testing.assert_allclose(leaving["estimate"], by_distance.estimates("leaving")["estimate"])


def test_a_move_that_a_model_rules_out_counts_as_zero(gulls):
    frame = gulls[0].data.to_frame()
    sites = frame["ch"].str.replace(",", " ").str.replace(r"\b0\b", "", regex=True).str.split()
    never = frame[[not ("S1" in s and "S4" in s) for s in sites]]
    wide = np.array([ch.split(",") for ch in never["ch"]])
    data = cm.Histories(pd.DataFrame(wide).assign(freq=never["freq"].to_numpy()), list(range(7)))
    model = gulls[0].update(data=data, transition="i")
    barred = model.update(moves="* p p -; p * p p; p p * p; p p p *").fit(starts=1)
    models = evenly({"open": model.fit(starts=1), "barred": barred})
    move = {"f": "S1", "to": "S4"}
    share = (
        models.table()["weight"]["open"]
        * models["open"].estimates("transition", move)["estimate"][0]
    )
    table = models.average("transition")
    assert "left_out" not in table
    assert table.query("f == 'S1' and to == 'S4'")["estimate"].item() == pytest.approx(share)
    assert models.average("transition", move)["estimate"].item() == pytest.approx(share)
    np.testing.assert_allclose(table.groupby("f", observed=True)["estimate"].sum(), 1)
    with pytest.raises(ValueError, match="no level 'S9'"):
        models.average("transition", {"f": "S9"})


def test_a_state_that_a_model_lacks_is_left_out_and_never_entered(gulls):
    seen = gulls[0].update(transition="i")
    models = evenly(
        {"seen": seen.fit(starts=1), "away": seen.update(unobservable=["U"]).fit(starts=1)}
    )
    table = models.average("transition")
    assert list(table["left_out"] == "seen") == list(table["f"] == "U")
    np.testing.assert_allclose(table.groupby("f", observed=True)["estimate"].sum(), [1] * 5)


def test_a_model_with_one_class_applies_to_every_class():
    classes = cm.Multievent(
        songbirds(),
        initial=cm.Step("weight", "c *"),
        transition=cm.Step("survival", "s - *; - s *; - - *", "f"),
        event=cm.Step("capture", "* p; * p; * -"),
        fixed={"weight": 0.5},
    ).fit(starts=2)
    models = evenly({"classes": classes, "one": songbird()})
    table, weight = models.average("survival"), models.table()["weight"]
    assert variables(table) == ["f"] and "weight formula" in models.table()
    expected = (
        weight["classes"] * classes.estimates("survival")["estimate"]
        + weight["one"] * songbird().estimates("survival")["estimate"][0]
    )
    np.testing.assert_allclose(table["estimate"], expected)


def test_kernels_of_dispersal_distance():
    table = pd.DataFrame(
        {"recaptures": [60, 25, 12, 3], "ringed": 100, "counted": [50, 80, 90, 99]}
    )
    model = cm.DispersalDistance(table, edges=[0, 5, 10, 20, 50])
    models = cm.fit_set(model, {"kernel": [None, "exponential", "lognormal"]})
    assert check_by_hand(models, "dispersal", ["band"])["estimate"].sum() == pytest.approx(1)
    distance = models.average("distance")
    assert distance["left_out"].str.contains("band").all()
    assert ((distance["lower"] > 0) & (distance["lower"] < distance["estimate"])).all()
