"""What the names in a formula mean."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from capmark.formula.errors import Spot, nearest

ANIMAL = "ind"
_SYNONYMS = {
    "i": "intercept",
    "t": "time",
    "a": "age",
    "c": "cohort",
    "f": "from",
    "to": "next",
    "g": "group",
}
KEYWORDS = {
    **{short: short for short in _SYNONYMS},
    **{long: short for short, long in _SYNONYMS.items()},
    **{word: word for word in ("firste", "nexte", "others", "Time", "Age", "xind", ANIMAL)},
}
KEYWORD_VARIABLES = ("t", "a", "c", "f", "to", "Time", "Age")
AGES = re.compile(r"a[1-9][0-9]{0,8}")
_LACKING = {
    "pedigree": "capmark has no pedigree effects. The nearest is random(family).",
    "s": "capmark has no penalised splines. Write a fixed one, such as bs(Time, df=4).",
    "offset": "capmark has no offsets. Give known probabilities with fixed=.",
    "stratum": "RMark's stratum is f here (to in capture).",
    "tostratum": "RMark's tostratum is to here.",
    "Cohort": "For RMark's trend over cohorts write i+c*x(1), with x=[range(n_occasions)].",
    "T": "A trend over time is Time; one value for each time is t.",
    "previous": "The state of departure, which is the row of the matrix, is f.",
    "current": "The state of arrival or the event, which is the column of the matrix, is to.",
    "x": "x(k) is a slope over the factor on its left: i+t*x(1), or for several i+t*x(1,2).",
}


@dataclass(frozen=True)
class Vocabulary:
    """The names that one step's formula can use.

    A variable is known to the rest of capmark by its *key*, which is its name unless that is taken.
    """

    columns: Mapping[str, str] = field(default_factory=dict)  # of the data: name → key
    variables: Sequence[str] = ()  # of the model: covariates, and attributes of the cells
    individual: Sequence[str] = ()  # the keys behind xind(1), xind(2), …
    shortcuts: Mapping[str, str] = field(default_factory=dict)
    x: Sequence[np.ndarray] = ()
    environment: Mapping[str, Any] = field(default_factory=dict)  # the user's own functions
    counts_occasions: bool = False  # as capture does: a(1) is the first capture itself

    @cached_property
    def names(self) -> dict[str, None]:
        return dict.fromkeys([*self.columns, *self.variables, *self.shortcuts, *KEYWORDS])

    def knows(self, name: str) -> bool:
        return name in self.names or bool(AGES.fullmatch(name)) or self.spelt(name) != name

    @cached_property
    def _folded(self) -> dict[str, list[str]]:
        folded: dict[str, list[str]] = {}
        for column in self.columns:
            folded.setdefault(column.casefold(), []).append(column)
        return folded

    def spelt(self, name: str, quoted: bool = False) -> str:
        """The one column that differs from an unknown name by letter case; or else the name."""
        if quoted:
            taken = name in self.columns or name in self.variables
        else:  # TIME or T is more likely a slip for a keyword than a column time or t
            taken = name in self.names or bool(AGES.fullmatch(name))
            taken = taken or name.lower() in KEYWORDS.keys() - {"group"}
        found = self._folded.get(name.casefold(), [])
        return found[0] if len(found) == 1 and not taken else name

    def resolve(self, name: str, spot: Spot, quoted: bool = False) -> tuple[str, str]:
        """The kind of a name ("keyword", "variable" or "shortcut") and its key."""
        if (column := self.spelt(name, quoted)) != name or (quoted and name in self.columns):
            return "variable", self.columns[column]
        keyword = name if AGES.fullmatch(name) else KEYWORDS.get(name)
        is_group = name == "group" or (name == "g" and "g" not in self.columns)
        if is_group and not quoted and name not in self.shortcuts:
            if "group" not in self.columns:
                raise spot.error("the data have no column 'group'. Name the column itself.")
            return "variable", self.columns["group"]
        meanings = [
            ("keyword", keyword, keyword and not quoted),
            ("variable", name, name in self.variables),
            ("shortcut", name, name in self.shortcuts and not quoted),
            ("column", self.columns.get(name), name in self.columns),
        ]
        found = [(kind, str(key)) for kind, key, holds in meanings if holds]
        if not found:
            whole = re.match(r"[\w.]*", spot.source[spot.start :])
            word = whole[0] if whole and any("." in known for known in self.names) else name
            mend = _LACKING.get(name) or nearest(word or name, self.names)
            raise spot.error(f"there is no variable {name!r}. {mend}")
        if len(found) > 1:
            raise spot.error(self._ambiguity(name, [kind for kind, _ in found]))
        return ("variable", found[0][1]) if found[0][0] == "column" else found[0]

    def _ambiguity(self, name: str, kinds: list[str]) -> str:
        words = {"variable": "variable of the model", "column": "column of the data"}
        text = f"{name!r} is both a " + " and a ".join(words.get(k, k) for k in kinds) + ". "
        if "column" not in kinds:
            return text + f"Give the {words.get(kinds[-1], kinds[-1])} another name."
        same = [w for w, key in KEYWORDS.items() if key == KEYWORDS.get(name) and w != name]
        other = f"write {same[0]}" if same else "rename the column"
        return text + f"For the column write `{name}`, in backticks; for the {kinds[0]}, {other}."
