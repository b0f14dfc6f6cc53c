"""Work out a formula's columns over a frame of cells."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from capmark.formula.columns import INTERCEPT, Columns, Label, beside, product
from capmark.formula.errors import listing
from capmark.formula.levels import describe, pick
from capmark.formula.parser import Node
from capmark.formula.vocabulary import Vocabulary

MAX_WIDTH = 200_000  # columns, before the empty ones are dropped
MAX_ENTRIES = 200_000_000
_MAX_IN_A_CELL = 5000


@dataclass(frozen=True)
class Frame:
    """The value of each variable in each cell: a Categorical for a factor, else floats."""

    values: Mapping[str, Any]
    size: int
    after_first: bool = False  # it counts occasions, and no cell is at first capture
    strict_ages: bool = False  # so a level of a(1) alone is a mistake

    def take(self, rows: np.ndarray) -> Frame:
        values = {key: column[rows] for key, column in self.values.items()}
        return Frame(values, len(rows), self.after_first, self.strict_ages)

    def describe(self, rows: np.ndarray, keys: list[str] | None = None) -> str:
        """Some cells in words: ``a = 2, 3; f = B``."""
        keys = list(self.values) if keys is None else keys
        found = ((key, pd.Series(self.values[key][rows]).sort_values().unique()) for key in keys)
        return "; ".join(f"{key} = {listing(map(_short, levels), 6)}" for key, levels in found)


def _short(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


class Design:
    """The columns of a phrase. It remembers what it settled on its first frame for later ones.

    `sample` gives the values of some variables from which a transform learns its mean or its knots.
    The cells would not do: how often a value occurs in them depends on the formula's other terms.
    """

    def __init__(
        self,
        node: Node,
        vocabulary: Vocabulary,
        sample: Callable[[list[str], Frame], Mapping[str, Any]] | None = None,
    ) -> None:
        self.node, self.x, self.sample = node, vocabulary.x, sample
        self._state: dict[tuple[int, str], Any] = {}

    def __call__(self, frame: Frame) -> Columns:
        return _Pass(self, frame).columns(self.node, np.zeros(frame.size, bool))


def selection(design: Design, frame: Frame) -> np.ndarray:
    """The cells that a phrase of factors selects."""
    columns = design(frame)
    rows = np.repeat(np.arange(frame.size), np.diff(columns.matrix.indptr))
    if not np.isin(columns.matrix.data, (0, 1)).all():
        raise design.node.spot.error("a slope cannot select cells. Use levels, or I(x > 0).")
    return np.bincount(rows[columns.matrix.data != 0], minlength=frame.size) > 0


class _Pass:
    """One evaluation. `covered` is the cells that the terms to the left cover, for ``others``."""

    def __init__(self, design: Design, frame: Frame) -> None:
        self.design, self.frame = design, frame
        self.count = self.width = self.entries = 0

    def settled(self, what: str, decide: Callable[[], Any]) -> Any:
        self.count += 1
        state = self.design._state
        if (self.count, what) not in state:
            state[self.count, what] = decide()
        return state[self.count, what]

    def columns(self, node: Node, covered: np.ndarray) -> Columns:
        kind, size = node.kind, self.frame.size
        if kind in ("+", "xind"):
            return self.sum(node, covered)
        if kind in ("0", "nothing"):
            return beside([], size)
        if kind in ("1", "others", "firste", "nexte"):
            return self.flag(kind, covered)
        if kind in ("variable", "transform", "ages"):
            return getattr(self, kind)(node)
        if kind == "levels":
            return self.levels(node, covered)
        if kind not in (".", "*", "&", "*x"):
            raise node.spot.error("a random effect cannot stand here. Add it as a term of its own.")
        parts = [self.columns(arg, covered) for arg in node.args if arg.kind != "x"]
        if kind == "&":
            return self.merge(node, parts)
        if kind == "*x":
            return reduce(self.slope, node.args[1:], parts[0])
        self.check_size(node, parts)
        result = parts[0]
        for part in parts[1:]:
            crossed = product(result, part)
            result = beside([result, part, crossed], size) if kind == "*" else crossed
        return result

    def sum(self, node: Node, covered: np.ndarray) -> Columns:
        parts: list[Columns] = []
        for arg in node.args:
            if arg.kind != "-":
                parts.append(self.columns(arg, covered))
                if not self.is_background(arg, parts[-1]):
                    covered = covered | parts[-1].covers
                continue
            terms = {label.term for label in self.columns(arg.args[0], covered).labels}
            present = {label.term for part in parts for label in part.labels}
            if terms - present - {frozenset()}:
                raise arg.spot.error("no such term stands to its left, so it cannot be dropped.")
            parts = [part.where([x.term not in terms for x in part.labels]) for part in parts]
        if sum(part.matrix.nnz for part in parts) > MAX_ENTRIES:
            raise node.spot.error("its design is too large for memory. Use fewer terms.")
        return beside(parts, self.frame.size)

    def is_background(self, node: Node, term: Columns) -> bool:
        """Whether it is a slope on every cell, past which ``others`` looks: a(1)+mass+others."""
        if any(part.kind in ("*x", "xind") for part in node.walk()):
            return False  # E-SURGE's own slopes keep E-SURGE's meaning
        return self.settled(
            "background", lambda: all(label.slopes for label in term.labels) and term.covers.all()
        )

    def check_size(self, node: Node, parts: list[Columns]) -> None:
        """Refuse a product that is too large, before any of it is made."""
        own = int(node.kind == "*")  # a crossing keeps its operands too
        width, entries = 1, np.ones(self.frame.size)
        for part in parts:
            width *= len(part.labels) + own
            entries *= np.diff(part.matrix.indptr) + own
            if width + self.width > MAX_WIDTH or entries.max(initial=0) > _MAX_IN_A_CELL:
                raise node.spot.error(
                    f"this makes {width + self.width - own:,} columns or more, which is too many. "
                    "Cross fewer factors, or pool their levels."
                )
        # Small products are not counted, so that a phrase may list its cells one by one.
        self.width += width * (width > 1000)
        self.entries += int(entries.sum())
        if self.entries > MAX_ENTRIES:
            raise node.spot.error(
                f"its design over {self.frame.size:,} cells is too large for memory. Use fewer "
                "terms, or round the individual covariates."
            )

    def flag(self, kind: str, covered: np.ndarray) -> Columns:
        if kind == "1":
            return Columns.indicators(np.zeros(len(covered), int), [Label(INTERCEPT, frozenset())])
        inside = ~covered if kind == "others" else self.frame.values["a"].codes == 0
        inside = ~inside if kind == "nexte" else inside
        return Columns.indicators(inside - 1, [Label(kind, frozenset([kind]))])

    def factor(self, name: str, values: pd.Categorical) -> Columns:
        late = self.frame.after_first and name in ("t", "a")
        labels = [
            Label(f"{name}[{level}]", frozenset([name]), possible=not (late and k == 0))
            for k, level in enumerate(values.categories)
        ]
        return Columns.indicators(values.codes, labels)

    def numeric(self, name: str, values: dict[str, np.ndarray]) -> Columns:
        stacked = np.stack(list(values.values()), axis=1)
        term = frozenset([name.replace(" ", "")])
        names = [f"{name}[{suffix}]" if len(values) > 1 else name for suffix in values]
        return Columns.dense(stacked, [Label(text, term, frozenset([name])) for text in names])

    def variable(self, node: Node) -> Columns:
        values = self.frame.values[node.value]
        if isinstance(values, pd.Categorical):
            return self.factor(node.value, values)
        return self.numeric(node.value, {"": values})

    def learn(self, node: Node, frame: Frame) -> dict[str, Any]:
        state: dict[str, Any] = {}
        if not (node.value.learns and self.design.sample and frame.size):
            return state
        found = node.value(self.design.sample(node.variables, frame), state)
        # An animal that is in no cell may have a value that the transform cannot take.
        return state if all(np.isfinite(column).all() for column in found.values()) else {}

    def transform(self, node: Node) -> Columns:
        # A missing value stays missing: it matters only if its cell is still in the final term.
        missing = np.any([pd.isna(self.frame.values[key]) for key in node.variables], axis=0)
        known = self.frame.take(np.flatnonzero(~missing)) if missing.any() else self.frame
        state = self.settled("transform", lambda: self.learn(node, known))
        found = node.value(known.values, state) if known.size else {}
        if not node.value.is_factor or missing.any() or not found:
            values = {name: np.full(self.frame.size, np.nan) for name in state.get("", [""])}
            for name in () if node.value.is_factor else found:
                values[name][~missing] = found[name]
            return self.numeric(node.spot.text, values)
        source = self.frame.values[node.variables[0]]
        [column] = found.values()
        if isinstance(source, pd.Categorical) and np.array_equal(column, np.asarray(source)):
            return self.factor(node.spot.text, source)
        levels = self.settled("levels", lambda: np.unique(column))
        codes = pd.Index(levels).get_indexer(column)
        if (codes < 0).any():
            raise node.spot.error(f"the fit has no level {column[codes < 0][0]} of this factor.")
        names = [f"{level:.10g}" if isinstance(level, float) else level for level in levels]
        return self.factor(node.spot.text, pd.Categorical.from_codes(codes, names))

    def pooled(self, name: str, whole: Columns, groups: list[list[int]], text: str) -> Columns:
        levels = [str(level) for level in self.frame.values[name].categories]
        term = frozenset([text.replace(" ", "_")])
        labels = [
            Label(
                f"{name}[{describe(group, levels, open_ended=name == 'a')}]",
                term,
                possible=any(whole.labels[j].possible for j in group),
            )
            for group in groups
        ]
        return whole.pool(groups, labels)

    def ages(self, node: Node) -> Columns:
        whole = self.factor("a", self.frame.values["a"])
        ages = list(range(int(self.frame.after_first), len(whole.labels)))
        groups = [[age] for age in ages[: node.value - 1]] + [ages[node.value - 1 :]]
        return self.pooled("a", whole, [group for group in groups if group], node.spot.text)

    def levels(self, node: Node, covered: np.ndarray) -> Columns:
        [inner], name = node.args, node.spot.text.split("(")[0].strip()
        whole = self.columns(inner, covered)
        if inner.kind != "variable":
            names = [label.name for label in whole.labels]
            groups = pick(node.value, names, name)
            return whole.pool(groups, [_joined(whole.labels, g, node.spot.text) for g in groups])
        values = self.frame.values[inner.value]
        if not isinstance(values, pd.Categorical):
            raise node.spot.error(f"{name} is a number, and has no levels. Make it categorical.")
        groups = pick(node.value, [str(level) for level in values.categories], name)
        if inner.value == "a" and self.frame.strict_ages and [0] in groups:
            raise node.spot.error(
                "in capture, a(1) is the first capture itself, which has no parameter. For the "
                "first recapture against later ones write a2, or a(2,3:)."
            )
        return self.pooled(inner.value, whole, groups, node.spot.text)

    @staticmethod
    def readings(columns: Columns) -> list[np.ndarray]:
        """The ways to count a factor's columns: all, those that can occur, and those that do."""
        possible = np.flatnonzero([label.possible for label in columns.labels])
        return [np.arange(len(columns.labels)), possible, np.flatnonzero(columns.occupied)]

    def merge(self, node: Node, parts: list[Columns]) -> Columns:
        def align() -> tuple[np.ndarray, ...]:
            for chosen in zip(*map(self.readings, parts), strict=True):
                if len({len(which) for which in chosen}) == 1:
                    return chosen
            widths = listing(len(part.labels) for part in parts)
            raise node.spot.error(
                f"& merges column by column, but its sides have {widths} columns. Make them "
                "equal; a space or : pools levels into one column, as in t(1:3)."
            )

        chosen = self.settled("&", align)
        whole = beside([p.take(c) for p, c in zip(parts, chosen, strict=True)], self.frame.size)
        groups = np.arange(len(whole.labels)).reshape(len(parts), -1).T.tolist()
        return whole.pool(groups, [_joined(whole.labels, g, node.spot.text) for g in groups])

    def slope(self, factor: Columns, node: Node) -> Columns:
        parts = []
        for k in node.value:
            vector, options = self.design.x[k], self.readings(factor)
            fits = [which for which in options if len(which) == len(vector)]
            which = self.settled("x", lambda fits=fits: fits[0] if fits else None)  # type: ignore[misc]
            if which is None:
                raise node.spot.error(
                    f"x({k + 1}) has {len(vector)} values, but the factor on its left has "
                    f"{len(options[1])} columns. Give one value for each."
                )
            if not np.isfinite(vector[factor.take(which).occupied]).all():
                raise node.spot.error(f"x({k + 1}) has a missing or infinite value. Mend x=.")
            scaled, name = factor.take(which).matrix.copy(), f"x({k + 1})"
            scaled.data *= vector[scaled.indices]
            text = ".".join(sorted(frozenset().union(*(x.term for x in factor.labels)))) or "i"
            label = Label(f"{text}*{name}", frozenset([f"{text}*{name}"]), frozenset([name]))
            parts.append(Columns(scaled, []).pool([range(len(vector))], [label]))
        return beside(parts, self.frame.size)


def _joined(labels: list[Label], group: list[int], text: str) -> Label:
    members = [labels[j] for j in group]
    names = [member.name for member in members]
    return Label(
        "&".join(names if len(names) <= 4 else [*names[:2], "…", names[-1]]),
        frozenset([text.replace(" ", "_")]),
        frozenset().union(*(member.slopes for member in members)),
        any(member.possible for member in members),
    )
