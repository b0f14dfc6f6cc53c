"""The analyses of two papers from start to end, on simulated data."""

import capmark as cm


def covers(models, name, study, keys, **options):
    """The intervals hold the truth all together, at Bonferroni's 5% for up to 50 rows."""
    table = models.average(name, alpha=0.001, **options)
    plain = [frame.astype(dict.fromkeys(keys, str)) for frame in (table, study.truth[name])]
    both = plain[0].merge(plain[1], on=keys)
    assert len(both) == len(table) <= 50
    assert both["true"].between(both["lower"] - 1e-9, both["upper"] + 1e-9).all(), both


def test_grosbois_and_tavecchia():
    study = cm.datasets.gull()
    dry = 'f(C).t("1996") & f(B).t("1997")'
    general = study.model.update(shortcuts={"drought": dry})
    effects = ["i", "f", "i + drought", "f + drought"]
    formulas = {"survival": effects, "leaving": effects, "settlement": ["i", "distance", "f.to"]}
    models = cm.fit_set(general, formulas, strategy="composite")
    near = models[models.search.query("stage == 'neighbourhood'")["model"]]
    leaving = near.average("leaving")
    colonies = near.contrast("leaving", {"f": "A"}, {"f": ["B", "C"]}, at={"t": 1994})
    droughts = near.contrast(
        "leaving",
        [{"f": "C", "t": 1996}, {"f": "B", "t": 1997}],
        {"t": 1994},
        alternative="larger",
    )

    assert models.table()["converged"].all() and len(near) < len(models) < 4 * 4 * 3
    assert models.selected.model.formulas == study.model.formulas
    assert len(leaving) == 3 * 6
    covers(near, "leaving", study, ["f"])
    covers(near, "settlement", study, ["f", "to", "t"])
    assert list(colonies["z"] < 0) == list(colonies["adjusted"] < 0.05) == [True, True]
    assert list(droughts["adjusted"] > 0.05) == [True, True]


def test_lagrange_and_others():
    study = cm.datasets.swallow()
    birds = cm.Histories.from_long(study.records, id="bird", occasion="year", event="farm")
    chat = max(cm.gof(birds, by="sex", collapse=True).chat, 1)
    by_sex_and_year = ["i", "sex", "t", "sex + t", "sex*t"]
    formulas = {
        "capture": by_sex_and_year,
        "survival": by_sex_and_year,
        "fidelity": ["i", "sex", "memory", "memory + sex", "memory*sex"],
    }
    models = cm.fit_set(
        cm.SiteFidelity(birds), formulas, strategy="sequential", chat=chat, starts=2
    )
    fidelity = models.average("fidelity", min_weight=0.01)
    sexes = models.contrast("fidelity", {"sex": "M"}, {"sex": "F"}, alternative="larger")

    assert len(models) == 13 and models.table()["converged"].all()
    assert models.selected.model.formulas["fidelity"] in ("memory + sex", "memory*sex")
    covers(models, "fidelity", study, ["memory", "sex"], min_weight=0.01)
    covers(models, "survival", study, ["sex", "t"], min_weight=0.01)
    assert list(sexes["z"] > 0) == [True, True] and sexes["adjusted"].min() < 0.05
    assert ((fidelity["lower"] > 0) & (fidelity["upper"] <= 1)).all()
