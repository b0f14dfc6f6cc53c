"""The summary of a fit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from capmark.formula.errors import listing
from capmark.inference.uncertainty import Assessment
from capmark.report import Summary

if TYPE_CHECKING:
    from capmark.inference.results import Results

_ROWS = 30  # of a table, in a terminal or a notebook
_PROFILES = 12  # boundary estimates that a summary will wait for


def noted(table: pd.DataFrame) -> pd.DataFrame:
    """A table of estimates with its three flags as one column of words."""
    flags = [table["fixed"], table["boundary"], ~table["identifiable"]]
    note = np.select(flags, ["fixed", "boundary", "not identifiable"], "")
    table = table.drop(columns=["fixed", "boundary", "identifiable"])
    return table.assign(**{" ": note}) if (note != "").any() else table


def row_name(name: str, labels: pd.Series) -> str:
    """One estimate in words: "survival in 1986 (sex M)"."""
    words = {"t": "in", "a": "at age", "f": "from", "to": "to"}
    if not {"f", "to"} <= set(labels.index):
        words |= {"f": "in state", "to": "in state"}
    text = {
        key: f"{value:.4g}" if isinstance(value, float) else str(value)
        for key, value in labels.items()
    }
    rest = ", ".join(f"{key} {value}" for key, value in text.items() if key not in words)
    parts = [f"{words[str(key)]} {value}" for key, value in text.items() if key in words]
    return " ".join([name, *parts, *[f"({rest})"] * bool(rest)])


def _integration(fit: Results) -> str:
    if not fit.model._parameters.components:
        return ""
    assembly, parts = fit._assembly, []
    if nested := [term.name for term in assembly.terms if term.level is not None]:
        kind = "adaptive Gauss–Hermite" if assembly.integration.adaptive else "Gauss–Hermite"
        orders = " × ".join(map(str, fit._optimum.orders))
        parts.append(f"{kind} quadrature of order {orders} for {', '.join(dict.fromkeys(nested))}")
    if shared := [term.name for term in assembly.terms if term.level is None]:
        parts.append(f"Laplace approximation for {', '.join(dict.fromkeys(shared))}")
    return "; ".join(parts)


def _facts(fit: Results) -> dict[str, Any]:
    n, peaks = len(fit.params), fit.peaks
    starts = f"best of {peaks['starts'].sum()} starts, reached by {peaks['starts'][0]}"
    facts = {
        "Deviance": f"{fit.deviance:.2f}",
        "Parameters": f"{fit.df_model}"
        + f" identifiable, of {n} (rank deficiency {n - fit.df_model})" * (n > fit.df_model),
        "AICc": f"{fit.aicc:.2f}",
        **({"QAICc": f"{fit.qaicc:.2f} (ĉ = {fit.chat:.3g})"} if fit.chat != 1 else {}),
        "Converged": ("yes" if fit.converged else "NO")
        + f" ({starts})" * int(peaks["starts"].sum() > 1),
    }
    return facts | ({"Random effects": method} if (method := _integration(fit)) else {})


def _confounding(fit: Results, found: dict[str, Assessment]) -> list[str]:
    lost = [(name, a, np.flatnonzero(~a.identifiable)) for name, a in found.items()]
    names = [
        row_name(name, a.quantity.labels.astype(object).iloc[k])
        for name, a, rows in lost
        for k in rows
    ]
    if not names:
        return []
    slopes = np.vstack(
        [a.quantity.evaluate(fit._optimum.generic, rows).slope for _, a, rows in lost if len(rows)]
    )
    sets = fit._uncertainty.confounded_sets(slopes)
    phrases = [
        names[s[0]]
        + (f" with {listing([names[k] for k in s[1:]], 4)}" if len(s) > 1 else " has no data")
        for s in sets
    ]
    notes = []
    if phrases:
        more = f"; and {len(phrases) - 8} more" * (len(phrases) > 8)
        notes.append(f"Confounded, so not identifiable: {'; '.join(phrases[:8])}{more}.")
    if rest := sorted(set(range(len(names))).difference(*map(set, sets))):
        notes.append(
            f"The likelihood is flat in {listing([names[k] for k in rest], 6)} at this optimum."
        )
    return [*notes, "Such an estimate is one of many that fit equally well. Do not report it."]


def _notes(fit: Results, found: dict[str, Assessment], profiled: bool) -> list[str]:
    notes, peaks = [f"WARNING: {problem}" for problem in fit._problems()], fit.peaks
    if len(peaks) > 1:
        others = listing([f"{deviance:.2f}" for deviance in peaks["deviance"][1:]], 4)
        notes.append(f"The likelihood has other peaks, at deviance {others}.")
        if peaks["starts"][0] == 1:
            notes.append(
                "WARNING: the best peak was reached only once, so a better one may exist. Refit "
                "with more starts."
            )
    notes += _confounding(fit, found)
    if any(a.boundary.any() for a in found.values()):
        where = "Its interval is" if profiled else "estimates() gives it an interval"
        notes.append(
            f"An estimate on a boundary has no SE, and still counts as a parameter. {where} by "
            "profile likelihood."
        )
    if fit.model._parameters.components:
        notes.append("Probabilities are for random effects of 0. For averages, use marginal=True.")
    return notes


def summarise(fit: Results) -> Summary:
    model, (coefficients, variance) = fit.model, fit._assessed
    summary = Summary(f"{type(model).__name__} results")
    summary.add_facts(model._facts() | _facts(fit))
    summary.add_facts(model.formulas, "Formulas")
    found = {name: fit._assess(name) for name in model.formulas if model._has_estimates(name)}
    boundaries = sum(int(a.boundary.sum()) for a in found.values())
    profiled = boundaries <= _PROFILES and len(fit.params) <= 100
    for name, assessment in found.items():
        table = fit._table(assessment, "wald", 0.05, most=np.inf if profiled else 0)
        title = f"{name}: probabilities, with 95% intervals"
        summary.add_table(noted(model._annotated(name, table)), title, most=_ROWS)
    if len(variance.quantity):
        table = noted(fit._table(variance, "wald", 0.05))
        table = table if table["level"].any() else table.drop(columns="level")
        summary.add_table(table, "Variance components, on the logit scale")
        labels = variance.quantity.labels
        found["the"] = fit._uncertainty.assess(
            variance.quantity.take(
                np.arange(len(labels)),
                labels[["kind", "term"]].set_axis(["component", "of"], axis=1),
            )
        )
    if n := len(coefficients.quantity):
        table = coefficients.table()
        columns = {" ": model.param_names[:n], "coef": table["estimate"], "std err": table["se"]}
        columns |= {"z": fit.tvalues.to_numpy()[:n], "P>|z|": fit.pvalues.to_numpy()[:n].round(4)}
        columns |= {"[0.025": table["lower"], "0.975]": table["upper"]}
        summary.add_table(pd.DataFrame(columns), model._scale, most=_ROWS)
    for note in _notes(fit, found, profiled):
        summary.add_text(note)
    return summary
