"""Tables of histories, wide or long: CSV, TSV, blank-separated text and .xlsx."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .covariates import factor, infer_type, without_missing
from .delimited import split_text
from .errors import DataError, Where, counted, show, show_all
from .excel import read_sheet
from .files import FilePath, decode, read_bytes
from .groups import covariate_names
from .guess import ask_for_counts, guess_history
from .histories import Histories
from .labels import as_list, distinct, find_column, first_place, is_position, match_column
from .layout import Table, find_table
from .long import find_keys, from_long, rounded_id
from .numerals import SCIENTIFIC, decimal_mark, read_counts
from .occasions import header_labels
from .wide import assemble, doubt_counts, find_counts, find_history

_PLAIN_INTEGER = re.compile(r"0|[1-9][0-9]{0,17}")


def read_table(
    path: FilePath,
    history: str | int | Iterable[str | int] | None = None,
    freq: str | int | None = None,
    *,
    id: str | int | None = None,
    occasion: str | int | None = None,
    event: str | int | None = None,
    covariates: Sequence[str] | None = None,
    occasions: Iterable[Any] | None = None,
    intervals: Iterable[float] | None = None,
    header: bool | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Histories:
    """Read a CSV, TSV, blank-separated or .xlsx table.

    The encoding, separator, decimal mark and header are found from the file, and the result's
    repr shows what was taken. Columns are given by name, or by position from 0.

    Parameters
    ----------
    path : str or Path
        The file. A workbook needs the ``excel`` extra.
    history : str, int or list, optional
        A column of strings, or one column per occasion. By default a column ``ch``, or else
        the leading columns that hold only single digits.
    freq : str, int or False, optional
        The column of counts; by default ``freq``, if there is one. False says there is none.
    id, occasion, event : str or int, optional
        The columns of a table with one row per encounter, as in `Histories.from_long`.
    covariates : list of str, optional
        The other columns to keep; all by default. With no header, the names to give them.
    occasions, intervals : sequence, optional
        As in `Histories`. Columns that are named for years or dates label their occasions.
    header : bool, optional
        Whether the file has a header.
    sep : str, optional
        The character between cells; ``" "`` stands for any run of blanks.
    decimal : {".", ","}, optional
        The decimal mark of the covariates, for values such as ``1,234``.
    dayfirst : bool, optional
        Whether the day comes before the month, for occasions such as ``01/02/2024``.
    encoding : str, optional
        The encoding, if it is not UTF-8, UTF-16 or Windows-1252.
    sheet : str or int, optional
        The sheet, if the workbook has several.

    Returns
    -------
    Histories

    Raises
    ------
    DataError
        If the file is faulty, or can be read in two ways. The message shows the option to give.
    """
    if decimal not in (None, ".", ","):
        raise DataError(f'decimal={show(decimal)} must be "." or ",".')
    keys = {"id": id, "occasion": occasion, "event": event}
    is_long = any(value is not None for value in keys.values())
    if is_long and (history is not None or freq not in (None, False)):
        raise DataError(
            "Give history= and freq= for one row per animal, or id=, occasion= and event= for "
            "one row per encounter, but not both."
        )
    named = list(keys.values()) if is_long else [history]
    if np.iterable(history) and not isinstance(history, str):
        named = as_list(history, "history", '["y1", "y2"]')
    wanted = [name for name in (*named, freq) if isinstance(name, str)]

    raw, source = read_bytes(path)
    if raw.startswith(b"PK\x03\x04"):
        grid, sep = read_sheet(raw, source, sheet), ""
    else:
        grid, sep = split_text(decode(raw, source, encoding), source, sep)
    table = find_table(grid, wanted or ["ch"], header)
    if wanted and table.header is None:
        raise DataError(
            f"{table.body.at(0)}: found no header with the columns {show_all(wanted)}. Give "
            "positions from 0 instead of names, or header=True if this line is the header."
        )
    kept = covariate_names(covariates)
    if is_long:
        frame, keys = _long_frame(table, keys, kept, decimal, sep)
        parts = from_long(frame, keys, occasions, intervals, table.body.places, dayfirst)
        return Histories._of(parts, source.notes)

    names, count = _wide_columns(table, None if history is None else named, freq, kept)
    places = table.body.places
    counts = None if count is None else read_counts(table.columns[count], places)
    frame = _covariates(table, [*names, count], kept, decimal, sep)
    if occasions is None and table.header and len(names) > 1:
        occasions = header_labels(names, table.header, dayfirst)
    parts = assemble([table.columns[n] for n in names], counts, frame, places, occasions, intervals)
    if freq is None and count is None:
        doubt_counts(parts.covariates)
    span = show_all(names) if len(names) <= 8 else f"{show_all(names[:3])}, …, {show(names[-1])}"
    source.notes.append(f"history from column{'s' * (len(names) > 1)} {span}")
    source.notes.append("one animal per row" if count is None else f"counts from column {count!r}")
    return Histories._of(parts, source.notes)


def _resolve(table: Table, names: list[Any]) -> list[Any]:
    """Under a header, integers are names if the header has them all, and otherwise positions."""
    columns = list(table.columns)
    numbers = [name for name in names if is_position(name)]
    if table.header is None or all(match_column(columns, n) is not None for n in numbers):
        return names
    if not all(0 <= number < len(columns) for number in numbers):
        return names
    return [columns[name] if is_position(name) else name for name in names]


def _wide_columns(
    table: Table, history: list[Any] | None, freq: Any, kept: list[str] | None
) -> tuple[list[Any], Any]:
    """The history's columns, and the column of counts or None."""
    columns, source = list(table.columns), table.body.source.name
    count = find_counts(columns, _resolve(table, [freq])[0], source)
    if history is not None:
        names = find_history(columns, _resolve(table, history), source)
    elif table.header:
        names = guess_history(table, [count, *(match_column(columns, n) for n in kept or ())])
    else:
        others = [j for j in columns if j != count]
        names = guess_history(table, [count, *(others[-len(kept) :] if kept else ())])
    if count in names:
        raise DataError(f"Column {show(count)} cannot be both history and freq. Take it from one.")
    all_named = kept and len(kept) == len(columns) - len(names)
    if table.header is None and freq is None and not all_named:
        ask_for_counts(table, names, guessed=history is None)
    return names, count


def _covariates(
    table: Table, used: list[Any], kept: list[str] | None, decimal: str | None, sep: str | None
) -> pd.DataFrame:
    """The columns that are left, as numbers or text."""
    source = table.body.source
    left = [name for name in table.columns if name not in used]
    names: list[Any] = left if table.header else [f"column{j}" for j in left]
    if kept is not None and table.header:
        names = [find_column(left, name, "covariates", source.name) for name in kept]
        if dropped := [name for name in left if name not in names]:
            source.notes.append(f"columns left out: {show_all(dropped)}")
        left = names
    elif kept is not None:
        if len(kept) != len(left):
            raise DataError(
                f"{source.name} has {counted(len(left), 'column')} left over, but covariates has "
                f"{counted(len(kept), 'name')}. Give one name for each."
            )
        names = kept
    # Semicolons go with decimal commas, unless the file's own numbers say otherwise.
    sample = [text for name in left for text in table.columns[name].cat.categories[:1000]]
    usual = "." if sep in (",", "") else decimal_mark(sample) or ("," if sep == ";" else ".")
    places = table.body.places
    columns = {
        name: infer_type(table.columns[key].rename(name), places, decimal, usual)
        for key, name in zip(left, names, strict=True)
    }
    return pd.DataFrame(columns, index=pd.RangeIndex(len(table.body)))


def _long_frame(
    table: Table, keys: dict[str, Any], kept: list[str] | None, decimal: str | None, sep: str | None
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The table as `from_long` takes it, and the names of its key columns there."""
    keys = dict(zip(keys, _resolve(table, list(keys.values())), strict=True))
    keys = find_keys(list(table.columns), keys, table.body.source.name)
    frame = _covariates(table, list(keys.values()), kept, decimal, sep)
    names = {key: name if table.header else key for key, name in keys.items()}
    for key, name in names.items():
        column = table.columns[keys[key]]
        values = _ids(column, table.body.places) if key == "id" else column.astype(object)
        frame.insert(0, name, values, allow_duplicates=True)
    return frame, names


def _ids(column: pd.Series, where: Where) -> Any:
    """Identifiers stay text unless all are plain integers: ``1E5`` and ``007`` are ring codes."""
    index, values = distinct(without_missing(column))
    # Only a zero after the mark is dropped: 3.10 and 3.100 are different tags.
    texts = [value.removesuffix(".0") for value in values]
    for i, text in enumerate(texts):
        if "+" in text and SCIENTIFIC.fullmatch(text):
            raise rounded_id(first_place(index, where)(i))
    if all(map(_PLAIN_INTEGER.fullmatch, texts)):
        return np.array(texts, dtype=np.int64)[index]
    return factor(pd.Series(texts, dtype=object), None)[index]
