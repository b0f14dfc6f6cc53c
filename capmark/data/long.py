"""Tables with one row per encounter, turned into one history per animal."""

from __future__ import annotations

import datetime as dt
import re
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from . import limits
from .covariates import column_names, tidy_covariates
from .errors import DataError, Places, Where, counted, first, show, show_all, warn
from .events import event_text, number_events
from .labels import (
    MISSING,
    as_list,
    as_text,
    distinct,
    find_column,
    first_place,
    fold,
    natural_sort,
    plain,
)
from .numerals import to_float
from .occasions import check_occasions, day_number, occasion_labels, parse_dates
from .wide import Parts, check_frame, check_seen

_DIGITS = re.compile(r"[0-9]{1,9}")


def from_long(
    frame: pd.DataFrame,
    keys: dict[str, Any],
    occasions: Any,
    intervals: Any,
    places: Places | None = None,
    dayfirst: bool | None = None,
) -> Parts:
    """The parts of a long table. `keys` names its ``id``, ``occasion`` and ``event`` columns."""
    check_frame(frame)
    places = places or Places.of_frame(frame)
    keys = find_keys(list(frame.columns), keys)
    if intervals is not None:
        intervals = as_list(intervals, "intervals", "[1, 2, 0.5]")
    time, labels = _times(frame[keys["occasion"]], places, occasions, intervals, dayfirst)
    others = [name for name in frame if name not in (keys["occasion"], keys.get("event"))]
    table = tidy_covariates(frame.loc[:, others], places)
    ids = table.iloc[:, others.index(keys["id"])]
    if ids.hasnans:
        raise DataError(
            f"{places(first(ids.isna()))}: the animal's identifier is missing (column "
            f"{show(ids.name)}). Fill it in, or remove the row."
        )
    if ids.dtype.kind == "f" and (ids.abs() >= 2**53).any():
        raise rounded_id(places(first(ids.abs() >= 2**53)))
    animal = pd.factorize(ids)[0]
    starts = np.unique(animal, return_index=True)[1]
    limits.check_size(len(starts), len(labels))
    cell = animal * len(labels) + time

    event, events = np.ones(len(frame), dtype=np.int16), ("1",)
    if "event" in keys:
        event, events = _events(frame[keys["event"]], places)
    codes = np.zeros((len(starts), len(labels)), dtype=np.int16)
    codes.ravel()[cell] = event
    clash = codes.ravel()[cell] != event
    if clash.any():
        row = first(clash)
        other = first((cell == cell[row]) & (event != event[row]))
        one, two = (f"{show(('0', *events, '.')[event[r]])} ({places(r)})" for r in (row, other))
        raise DataError(
            f"Animal {show(ids.iloc[row])} has two states on occasion {labels[time[row]]}: "
            f"{one} and {two}. Keep one record for each animal and occasion."
        )
    check_seen(codes, places.take(starts))
    labels, lengths = check_occasions(labels, intervals, len(labels))

    notes = [f"one row per encounter, by {show_all(keys.values())}"]
    filled = len(pd.unique(cell))
    if filled < len(cell):
        notes.append(f"{counted(len(cell) - filled, 'repeated record')} merged")
    if "event" not in keys and filled == codes.size and len(starts) > 2:
        warn(
            "Every animal has a row on every occasion, and each row counts as an encounter. If "
            "a column says whether the animal was seen, name it with event=."
        )
    covariates, varying = _per_animal(table, animal, cell, labels, places)
    for name, column in table.items():
        if name != ids.name and fold(name) == "freq" and column.dtype.kind in "if":
            warn(
                f"Column {show(name)} is taken as a covariate: in long data each identifier is one "
                "animal, and is released. If it holds counts or losses on capture, put them in the "
                "freq of to_frame() and build the Histories again. If not, rename it."
            )
    if ids.dtype.kind in "iuf":  # a ring number is a label, never a slope
        covariates[ids.name] = pd.Categorical(covariates[ids.name])
    if varying:
        notes.append(f"one column per occasion for what varies in an animal: {show_all(varying)}")
    freq = np.ones(len(starts), dtype=np.int64)
    places = places.take(starts)
    return Parts(codes, events, freq, covariates, labels, lengths, places, tuple(notes))


def rounded_id(place: str) -> DataError:
    return DataError(
        f"{place}: the animal's identifier is a rounded number, so different animals may now "
        "share one. Read or export that column of the original as text."
    )


def find_keys(columns: list[Any], keys: dict[str, Any], source: str = "") -> dict[str, Any]:
    """The columns that the ``id``, ``occasion`` and, if given, ``event`` options name."""
    if keys["id"] is None or keys["occasion"] is None:
        raise DataError("A table with one row per encounter needs both id= and occasion=.")
    found = {k: find_column(columns, v, k, source) for k, v in keys.items() if v is not None}
    if len(set(found.values())) < len(found):
        raise DataError("id, occasion and event must each name a different column.")
    return found


def _events(column: pd.Series, where: Where) -> tuple[np.ndarray, Any]:
    index, values = distinct(column)
    limits.check_events(len(values) - 2)
    place = first_place(index, where)
    texts = [event_text(value) for value in values]
    numbers, events = number_events(texts, lambda i: f"{place(i)}, column {show(column.name)}")
    return numbers[index], events


def _times(
    column: pd.Series, where: Where, occasions: Any, intervals: Any, dayfirst: bool | None
) -> tuple[np.ndarray, tuple[Any, ...]]:
    """Each record's position among the occasions, and the occasions."""
    index, values = distinct(column)
    limits.check_size(1, len(values))
    place = first_place(index, where)
    texts = [as_text(value) for value in values]
    for i, text in enumerate(texts):
        if text.lower() in MISSING:
            raise DataError(
                f"{place(i)}: the occasion is missing (column {show(column.name)}). Fill it in, "
                "or remove the row."
            )
    if occasions is None and _states_order(column):
        occasions = column.cat.categories
    if occasions is None:
        found = _typed(texts, place, dayfirst)
        labels = _all_occasions(found, place, intervals)
        position = {label: k for k, label in enumerate(labels)}
    else:
        labels = occasion_labels(occasions)
        position = {as_text(label): k for k, label in enumerate(labels)}
        found = texts
        if not set(texts) <= set(position):
            found = [as_text(value) for value in _typed(texts, place, dayfirst)]
        for i, text in enumerate(found):
            if text not in position and texts[i] not in position:
                raise DataError(
                    f"{place(i)}: occasion {show(texts[i])} is not among occasions "
                    f"({show_all(labels)}). Add it to them, or correct or remove the row."
                )
        found = [text if text in position else texts[i] for i, text in enumerate(found)]
    return np.array([position[value] for value in found])[index], labels


def _states_order(column: pd.Series) -> bool:
    """Whether a column's categories are in an order that the user chose."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return False
    categories = column.cat.categories
    return categories.dtype.kind == "O" and (
        column.cat.ordered or not categories.is_monotonic_increasing
    )


def _typed(texts: list[str], place: Where, dayfirst: bool | None) -> list[Any]:
    numbers = np.array([to_float(text) for text in texts])
    if np.isfinite(numbers).all():
        return [plain(number) for number in numbers]
    return parse_dates(texts, place, dayfirst) or texts


def _all_occasions(found: list[Any], place: Where, intervals: Any) -> tuple[Any, ...]:
    """The occasions in order of time, with the years that have no record."""
    if isinstance(found[0], dt.date):
        return tuple(sorted(set(found), key=day_number))
    if isinstance(found[0], str):
        return _named_occasions(found, place, intervals)
    labels = sorted(set(found))
    stated = intervals is not None and len(intervals) == len(labels) - 1
    if stated or not all(isinstance(label, int) for label in labels):
        return tuple(labels)
    span = range(labels[0], labels[-1] + 1)
    if len(span) == len(labels):
        return tuple(labels)
    gaps = np.diff(labels)
    mend = f"state the gaps with occasions=[{show_all(labels)}], intervals=[{show_all(gaps)}]"
    if len(span) > 3 * len(labels) + 10:
        k = int(gaps.argmax())
        before, after = (f"{v} ({place(found.index(v))})" for v in labels[k : k + 2])
        raise DataError(
            f"There is no record between occasion {before} and {after}. Correct a mistyped one, "
            f"list every occasion with occasions=, or {mend}."
        )
    warn(
        f"There is no record for {show_all(sorted(set(span) - set(labels)))}; each is kept as an "
        f"occasion on which no animal was seen. Confirm that with occasions={span}, or {mend}."
    )
    return tuple(span)


def _named_occasions(found: list[str], place: Where, intervals: Any) -> tuple[str, ...]:
    """Labels such as ``S1``, ``S2`` or ``2001-02``, whose order and gaps their numbers show."""
    labels = natural_sort(set(found))
    shapes = [_DIGITS.sub("0", label) for label in found]
    numbers = [_DIGITS.findall(label) for label in labels]
    odd = [shape != max(shapes, key=shapes.count) for shape in shapes[:200]]
    if len(set(shapes)) > 1 or not all(len(n) == 1 or (n and len(n[0]) == 4) for n in numbers):
        raise DataError(
            f"{place(first(odd))}: occasion {show(found[first(odd)])} is not a number or a date, "
            f"so the order of {show_all(labels)} is unknown. Correct it, or list the occasions "
            "in order of time with occasions=."
        )
    for k, (before, after) in enumerate(pairwise(numbers)):
        steps = [int(b) - int(a) for a, b in zip(before, after, strict=True)]
        if intervals is None and next((step for step in steps if step), 0) != 1:
            raise DataError(
                f"{place(found.index(labels[k + 1]))}: {show(labels[k + 1])} does not follow on "
                f"from {show(labels[k])}. List every occasion with occasions=, or state the gap "
                "with intervals=."
            )
    return tuple(labels)


def _per_animal(
    table: pd.DataFrame, animal: np.ndarray, cell: np.ndarray, labels: tuple[Any, ...], where: Where
) -> tuple[pd.DataFrame, list[str]]:
    """The covariates with one row per animal, and the names of those that vary within one."""
    n, width = int(animal.max()) + 1, len(labels)
    columns, varying = [], []
    for name, column in table.items():
        value = pd.factorize(column)[0]
        source, clashes = _source_rows(value, animal, n)
        if not len(clashes):
            columns.append((name, _take(column, source)))
            continue
        varying.append(name)
        mend = "Drop the columns that vary within an animal and that no model needs."
        # A covariate's cell takes four times the memory of an event.
        limits.check_limit(n * width * len(varying), limits.MAX_CELLS // 4, "covariate cells", mend)
        source, clashes = _source_rows(value, cell, n * width)
        if len(clashes):
            source[cell[clashes]] = -1
            warn(
                f"{where(clashes[0])}: another record of this animal on this occasion has a "
                f"different {show(name)}, so such values are left missing. If a model needs "
                "them, keep one record for each animal and occasion."
            )
        columns += [(f"{name}_{t}", _take(column, source[k::width])) for k, t in enumerate(labels)]
    column_names(name for name, _ in columns)
    return pd.DataFrame(dict(columns)), varying


def _source_rows(value: np.ndarray, key: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """For each key a row that has its value (−1 for none), and the rows that disagree with it."""
    rows = np.flatnonzero(value >= 0)
    source = np.full(size, -1)
    source[key[rows]] = rows
    return source, rows[value[source[key[rows]]] != value[rows]]


def _take(column: pd.Series, rows: np.ndarray) -> Any:
    return pd.api.extensions.take(column.values, rows, allow_fill=True)
