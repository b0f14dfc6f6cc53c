"""Build the cases of ../shared/reference.json."""

import json

import numpy as np
import pandas as pd
from conftest import SHARED

import capmark as cm

_FILE = SHARED / "reference.json"
_ALL = json.loads(_FILE.read_text()) if _FILE.exists() else []
CASES = {case["name"]: case for case in _ALL if "model" in case}


def read(case):
    path, options = SHARED / "data" / case["file"], case.get("options", {})
    if case["reader"] == "csv":
        return pd.read_csv(path, dtype={"ch": str})
    if case["reader"] == "long":
        return cm.Histories.from_long(pd.read_csv(path), **options)
    return getattr(cm, case["reader"])(path, **options)


def build(case, data=None):
    arguments = dict(case["args"])
    if case["model"] == "Multievent":
        for role in ("initial", "transition", "event"):
            arguments[role] = [cm.Step(*step) for step in arguments[role]]
    if "covariates" in arguments:
        arguments["covariates"] = {
            name: pd.DataFrame(v["table"], v["labels"], v["labels"]) if isinstance(v, dict) else v
            for name, v in arguments["covariates"].items()
        }
    return getattr(cm, case["model"])(read(case) if data is None else data, **arguments)


def check(case, fit):
    """Assert that a fit gives the case's answers, to the tolerances that come with them."""
    assert abs(fit.deviance - case["deviance"]) < case.get("tolerance", 0.01), fit.deviance
    assert fit.converged
    assert fit.df_model == case.get("df_model", fit.df_model), fit.df_model
    for name, expected in case.get("estimates", {}).items():
        table = fit.estimates(name)
        for value in expected:
            value, se = value if isinstance(value, list) else (value, None)
            near = np.abs(table["estimate"] - value) < 0.002
            assert (near if se is None else near & (np.abs(table["se"] / se - 1) < 0.02)).any(), (
                table
            )
    for kind in ("sd", "corr"):
        if kind in case:
            found = fit.variance_components.query("kind == @kind")["estimate"].sort_values()
            expected = np.sort(case[kind])
            assert (np.abs(found - expected) < np.maximum(0.02, 0.02 * expected)).all(), found
