"""The fits in version1/, all of simulated data. Those files are never written again.

A new format version gets a folder of its own: ``python saved_examples.py version2``.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import capmark as cm


def cube(x):
    return (x / 20) ** 3


def _songbirds(**options):
    return cm.CJS(cm.datasets.example().data, **options)


def _set():
    model = _songbirds(
        covariates={"rain": pd.Series([3, 1, 4, 1, 5, 9, 2.0], range(2001, 2008)).rename_axis("t")}
    )
    formulas = {"survival": ["i", "rain", "sex", "t", "unknown"], "capture": ["i", "t"]}
    return cm.fit_set(model, formulas, strategy="composite", chat=4)


def _multievent():
    return cm.Multievent(
        cm.datasets.example().data,
        initial=cm.Step("class", "c *"),
        transition=cm.Step("survival", "s - *; - s *; - - *", "f"),
        event=cm.Step("capture", "* p; * p; * -"),
        states=["frail", "hardy"],
        fixed={"class": 0.5},
    ).fit(starts=2)


EXAMPLES = {
    "confounded": lambda: _songbirds(survival="bs(mass, df=3).a(1) + t", capture="t").fit(chat=1.3),
    "function": lambda: _songbirds(survival="cube(mass) + sex").fit(),
    "random": lambda: cm.CJS(cm.datasets.shearwater().data, capture="i + sex/pair").fit(),
    "set": _set,
    "multievent": _multievent,
    "leave_settle": lambda: cm.datasets.gull(animals=500).model.fit(starts=1),
    "site_fidelity": lambda: cm.datasets.swallow(animals=600).model.fit(starts=1),
    "recruitment": lambda: cm.datasets.albatross(animals=600, years=14).model.fit(starts=1),
    "distance": lambda: cm.DispersalDistance(
        pd.DataFrame(
            {"recaptures": [60, 25, 12, 3], "ringed": 100, "counted": [50, 80, 90, 99]},
            pd.IntervalIndex.from_breaks([0, 5, 10, 20, np.inf], closed="left"),
        ),
        kernel="lognormal",
    ).fit(),
}


def figures(saved):
    """What a user would report from a fit or a set."""
    if isinstance(saved, cm.ModelSet):
        table = saved.average("survival").sort_values(["sex", "t"])
        return {"weight": saved.table()["weight"], **table[["estimate", "se"]]}
    found = {"qaicc": [saved.qaicc], "params": saved.params, "bse": saved.bse}
    if "survival" in saved.model.formulas:
        found["survival"] = saved.derive(lambda e: np.sort(np.ravel(e["survival"]))[0]).iloc[0, :2]
    return found


if __name__ == "__main__":
    folder, expected = Path(__file__).with_name(sys.argv[1]), {}
    folder.mkdir()
    for name, make in EXAMPLES.items():
        (saved := make()).save(folder / f"{name}.capmark")
        expected[name] = {key: list(map(float, v)) for key, v in figures(saved).items()}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
