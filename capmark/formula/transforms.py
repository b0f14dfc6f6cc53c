"""Transforms such as ``I(mass**2)`` and ``bs(Time, df=4)``.

A transform is checked, on its syntax tree, to be arithmetic and known functions only. That holds
for every formula, so whatever can be fitted can be saved, and loading a file runs no code from it.
"""

from __future__ import annotations

import ast
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from capmark.formula.errors import Spot, nearest
from capmark.formula.tokens import DOTTED, MAX_DEPTH, QUOTED, longest_name
from capmark.formula.vocabulary import KEYWORD_VARIABLES, Vocabulary

_NUMPY = (
    *("abs", "absolute", "ceil", "clip", "floor", "maximum", "minimum", "round", "sign", "where"),
    *("exp", "exp2", "expm1", "log", "log10", "log1p", "log2", "power", "sqrt", "square"),
    *("arccos", "arcsin", "arctan", "cos", "cosh", "sin", "sinh", "tan", "tanh"),
)
_STATEFUL = ("bs", "cc", "cr", "cs", "center", "poly", "scale", "standardize")
_FACTORS = ("C", "factor", "as.factor")
_FUNCTIONS: dict[str, Any] = {
    **{prefix + name: getattr(np, name) for name in _NUMPY for prefix in ("np.", "numpy.", "")},
    **{name: TRANSFORMS[name] for name in _STATEFUL},
    **dict.fromkeys(("I", *_FACTORS), lambda values: values),
    "exp10": lambda values: 10.0**values,  # formulaic's own is values**10
}
_CONSTANTS = {"np.pi": np.pi, "np.e": np.e, "True": True, "False": False, "None": None}
_SYNTAX = (
    *(ast.Expression, ast.Call, ast.keyword, ast.Name, ast.Load, ast.Constant, ast.List, ast.Tuple),
    *(ast.BinOp, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow),
    *(ast.BitAnd, ast.BitOr, ast.UnaryOp, ast.UAdd, ast.USub, ast.Invert),
    *(ast.Compare, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE),
)
_PIECE = re.compile(rf"{QUOTED}|\^|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|{DOTTED.pattern}")
_MAX_LENGTH, _MAX_OPTION = 500, 100


@dataclass(frozen=True)
class Transform:
    """Checked code in which every name is a stand-in for a variable, a function or a constant."""

    spot: Spot
    code: str
    variables: dict[str, str]  # stand-in → key
    objects: dict[str, Any]  # stand-in → function or constant
    own: tuple[str, ...]  # the names that it takes from the user's environment
    is_factor: bool

    @property
    def is_bare_factor(self) -> bool:
        """Whether it is ``C(x)`` of a variable as it stands."""
        return self.is_factor and self.code.partition("(")[2][:-1] in self.variables

    @property
    def learns(self) -> bool:
        """Whether it takes a mean, an SD or knots from its values."""
        used = [id(value) for value in self.objects.values()]
        return not self.is_factor and any(id(_FUNCTIONS[name]) in used for name in _STATEFUL)

    def __call__(self, frame: Mapping[str, Any], state: dict[str, Any]) -> dict[str, np.ndarray]:
        """Its columns, by suffix. `state` keeps what it learnt (means, knots) for later calls."""
        values = {name: np.asarray(frame[key]) for name, key in self.variables.items()}
        fresh, columns = not state, self._evaluate(values, state)
        n, state[""] = len(next(iter(values.values()))), list(columns)
        if any(column.shape != (n,) for column in columns.values()):
            raise self.spot.error("this must give one value for each value of its variables.")
        if fresh and self.own and n > 2:
            half = self._evaluate({name: v[: n // 2] for name, v in values.items()}, state)
            if any(not pd.Series(half[k]).equals(pd.Series(columns[k][: n // 2])) for k in half):
                raise self.spot.error(
                    "your function's result for one value depends on the others, so estimates "
                    "could not be worked out. Use scale() or center(), or add a column to the data."
                )
        return columns

    def _evaluate(self, values: dict[str, Any], state: dict[str, Any]) -> dict[str, np.ndarray]:
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                result = stateful_eval(self.code, self.objects | values, {}, state, None)
            result = getattr(result, "__wrapped__", result)
            if not isinstance(result, dict):
                result = np.asarray(result)
                result = dict(enumerate(result.T, 1)) if result.ndim == 2 else {"": result}
            kind = None if self.is_factor else float
            return {str(k): np.asarray(v, kind) for k, v in result.items() if str(k)[:2] != "__"}
        except Exception as error:
            raise self.spot.error(f"this cannot be worked out: {error}") from error


def is_function(name: str, vocabulary: Vocabulary) -> bool:
    own = callable(vocabulary.environment.get(name))
    return name in _FUNCTIONS or own or name.startswith(("np.", "numpy."))


def _check(tree: ast.Expression, spot: Spot, objects: dict[str, Any]) -> None:
    level: list[ast.AST] = [tree]
    for _ in range(MAX_DEPTH + 5):
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    if level:
        raise spot.error("this arithmetic nests too deep. Add a column to the data instead.")
    for node in ast.walk(tree):
        if not isinstance(node, _SYNTAX):
            raise spot.error("a transform may hold arithmetic, comparisons and functions only.")
        if isinstance(node, ast.Call):
            function = objects.get(getattr(node.func, "id", ""))
            if not callable(function):
                raise spot.error("only functions take brackets here. Level lists go outside.")
            if any((k.arg or "_").startswith("_") or k.arg == "out" for k in node.keywords):
                raise spot.error("this function has no such option.")
            sizes = [k.value for k in node.keywords if k.arg in ("df", "degree")] + node.args[1:2]
            if any(function is _FUNCTIONS[name] for name in ("bs", "cc", "cr", "poly")):
                for size in sizes:
                    value = getattr(size, "value", objects.get(getattr(size, "id", "")))
                    if not isinstance(value, int) or value > _MAX_OPTION:
                        raise spot.error(f"df and degree are whole numbers up to {_MAX_OPTION}.")
        if isinstance(node, ast.BinOp):
            for side in (node.left, node.right):
                value = getattr(side, "value", 0.0)
                if isinstance(side, ast.List | ast.Tuple) or isinstance(value, str | bytes):
                    raise spot.error("arithmetic works on numbers, not on text or lists.")
    # In floating point, 9**9**9 overflows at once instead of filling the memory.
    for node in ast.walk(tree):
        if isinstance(node, ast.BinOp):
            for part in ast.walk(node):
                if isinstance(part, ast.Call):
                    break
                if isinstance(part, ast.Constant) and type(part.value) is int:
                    part.value = float(min(part.value, 10**300))


def read(spot: Spot, vocabulary: Vocabulary) -> Transform:
    """Check a transform, and resolve its names."""
    if len(spot.text) > _MAX_LENGTH:
        raise spot.error(f"a transform is at most {_MAX_LENGTH} characters. Add a column instead.")
    variables: dict[str, str] = {}
    objects: dict[str, Any] = {}
    own, calls = [], []

    def stand_in(match: re.Match[str]) -> str:
        word, after = match[0], spot.text[match.end() :].lstrip()
        here = spot.at(spot.start + match.start(), spot.start + match.end())
        if word == "^":
            return "**"  # as in R
        if not (word[0] == "`" or DOTTED.fullmatch(word)) or re.match("=(?!=)", after):
            return word
        name, called, quoted = f"v{len(variables) + len(objects)}", after[:1] == "(", word[0] == "`"
        if called and word in _FUNCTIONS:
            objects[name] = _FUNCTIONS[word]
            calls.append(word)
        elif word in _CONSTANTS:
            objects[name] = _CONSTANTS[word]
        elif not vocabulary.knows(word) and word in vocabulary.environment:
            objects[name] = vocabulary.environment[word]
            own.append(word)
        elif called or (not quoted and longest_name(word, vocabulary) != word):
            mend = "For a mean or an SD use center() or scale()." if "mean" in word else ""
            raise here.error(f"{word} is not a known function. {mend or nearest(word, _FUNCTIONS)}")
        else:
            kind, key = vocabulary.resolve(word.strip("`"), here, quoted)
            if kind != "variable" and not (kind == "keyword" and key in KEYWORD_VARIABLES):
                raise here.error(
                    f"{word} cannot stand inside a transform. Multiply by it with a dot."
                )
            variables[name] = key
        return name

    code = _PIECE.sub(stand_in, " ".join(spot.text.splitlines()).ljust(len(spot.text)))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(code.strip(), mode="eval")
    except (SyntaxError, ValueError, MemoryError, RecursionError):
        raise spot.error("this is not valid arithmetic. Check its operators and commas.") from None
    _check(tree, spot, objects)
    if any(isinstance(n, ast.Name) and n.id not in objects | variables for n in ast.walk(tree)):
        raise spot.error("this is not valid arithmetic. Check its names.")
    if not variables:
        raise spot.error("this holds no variable. A constant is i.")
    is_factor = bool(calls) and calls[0] in _FACTORS and spot.text.startswith(calls[0])
    if (
        is_factor
        and isinstance(tree.body, ast.Call)
        and len(tree.body.args + tree.body.keywords) > 1
    ):
        raise spot.error("C() takes no options. To order the levels, make the column categorical.")
    return Transform(spot, ast.unparse(tree), variables, objects, tuple(own), is_factor)
