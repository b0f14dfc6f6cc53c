"""Which columns of a table are the history, where the user did not say. In doubt, it asks."""

from __future__ import annotations

import re
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd

from .errors import DataError, first, show, show_all
from .events import event_text
from .labels import distinct, match_column
from .layout import Table
from .numerals import is_whole, to_float
from .occasions import numbered_run

_AUTOMATIC = re.compile(r"(v|x|var|col|column)[ _.]?[01]", re.I)
_DATE_LIKE = re.compile(r"\w+[-/. ]\w+[-/. ][0-9]+")
# In this many rows, an occasion on which every animal was seen is not believable.
_MANY_ROWS = 10


def _matches(column: pd.Series, pattern: str) -> np.ndarray:
    index, texts = distinct(column)
    return np.array([bool(re.fullmatch(pattern, event_text(text))) for text in texts])[index]


def _single_digits(column: pd.Series) -> bool:
    return len(column.cat.categories) < 100 and bool(_matches(column, r"[0-9.]").all())


def _integers(column: pd.Series) -> bool:
    """Whether a column could be the counts, allowing for a few slips in it."""
    index, texts = distinct(column)
    return bool(is_whole(np.array([to_float(text) for text in texts]))[index].mean() >= 0.8)


def guess_history(table: Table, spare: list[Any]) -> list[Any]:
    """A column ``ch``, or else the leading columns of single digits. `spare` are not events."""
    names = [name for name in table.columns if name not in spare]
    if table.header is None:
        return _without_header(table, names)
    if (packed := match_column(names, "ch")) is not None:
        return [packed]
    texts = [str(name) for name in names]
    return _under_header(table, texts[1:] if texts[:1] == ["row"] else texts)


def _series(names: list[str]) -> list[str]:
    """The leading names that share a stem, are consecutive numbers, or are dates."""
    numbers = numbered_run(names)
    if not numbers:
        return list(takewhile(_DATE_LIKE.fullmatch, names))
    steps = np.diff(numbers)
    broken = steps != 1 if names[0].isdigit() else steps <= 0
    return [] if broken.any() else names[: len(numbers)]


def _under_header(table: Table, names: list[str]) -> list[str]:
    digits = list(takewhile(lambda name: _single_digits(table.columns[name]), names))
    series = _series(names)
    if len(digits) > max(len(series), 1):
        raise DataError(
            f"{table.header}: the columns {show_all(digits, 40)} all hold single digits, but "
            "their names neither share a stem nor are consecutive numbers, so some may not be "
            f"occasions. List those that are, as in history=[{show_all(series or digits, 40)}]."
        )
    if len(series) < 2:
        later = (_series(names[j:]) for j in range(min(len(names), 20)))
        likely = next((run for run in later if len(run) > 1), None)
        example = f"history=[{show_all(likely, 40)}]" if likely else 'history="name"'
        raise DataError(
            f"{table.header}: there is no column 'ch', and the table does not start with one "
            f"column of single digits per occasion; its columns are {show_all(table.columns)}. "
            f"Name the history, as in {example}, or give id= and occasion= if each row is one "
            "encounter."
        )
    # A slip in one cell must not cut the history short at its column.
    for name in series[len(digits) :]:
        odd = ~_matches(table.columns[name], r".?")
        if odd.any():
            raise _odd_cell(table, name, first(odd), f"[{show_all(series, 40)}]")
    # R calls every column V1, V2, …, so there a shared stem proves nothing.
    if _AUTOMATIC.fullmatch(series[0]) and _never_unseen(table, series):
        raise DataError(
            f"{table.header}: column {show(series[-1])} is never 0, so it may be a count or a "
            f"covariate. List the occasions, as in history=[{show_all(series[:-1], 40)}], and "
            "name any count with freq=."
        )
    return series


def _never_unseen(table: Table, history: list[Any]) -> bool:
    """Whether the last column has no 0, in data where that is not believable of an occasion."""
    *earlier, last = ({event_text(t) for t in table.columns[j].cat.categories} for j in history)
    strange = len(table.body) >= _MANY_ROWS or bool(last - set().union(*earlier))
    return len(history) > 2 and "0" not in last and strange


def _without_header(table: Table, names: list[Any]) -> list[Any]:
    columns = table.columns
    if names and _matches(columns[names[0]], r"[01.]{2,}").all():
        return names[:1]
    digits = list(takewhile(lambda j: j in names and _single_digits(columns[j]), columns))
    after = list(columns)[len(digits) :]
    if after and after[0] in names:
        single = _matches(columns[after[0]], r"[0-9.]")
        last = len(after) == 1 or (after[1] in names and not _single_digits(columns[after[1]]))
        whole = _matches(columns[after[0]], r"-?[0-9]+").all()
        if (single.mean() >= 0.5 or _matches(columns[after[0]], "0").any()) and not (
            last and whole
        ):
            raise _odd_cell(table, after[0], first(~single), "range(n_occasions)")
    if len(digits) < 2:
        raise DataError(
            f"{table.body.at(0)}: the file has no header, and does not start with one column of "
            "single digits per occasion. Give the history's position from 0, as in history=0 or "
            "history=range(1, 8). If this line is a header, give header=True."
        )
    return digits


def _odd_cell(table: Table, name: Any, row: int, example: str) -> DataError:
    text = table.columns[name].iloc[row]
    return DataError(
        f"{table.body.at(row)}: column {show(name)} looks like an occasion, but holds "
        f"{show(text) if text else 'an empty cell'}. Write 0 for not seen and . for not looked "
        f"for, or list the occasions' columns yourself, as in history={example}."
    )


def ask_for_counts(table: Table, history: list[Any], guessed: bool) -> None:
    """Refuse a file with no header in which a column may be the counts."""
    columns = table.columns
    maybe = [j for j in columns if j not in history and _integers(columns[j])]
    cause = "holds whole numbers"
    if not maybe and guessed and _never_unseen(table, history):
        maybe, cause = history[-1:], "is never 0"
    if maybe:
        raise DataError(
            f"{table.body.at(0)}: the file has no header, and column {maybe[0]} (counting from 0) "
            f"{cause}, so it may be the count. Give freq={maybe[0]} if it is, or freq=False if "
            "each row is one animal."
        )
