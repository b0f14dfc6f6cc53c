"""Writing MARK files, and the comment in them that keeps what MARK's format cannot."""

from __future__ import annotations

import datetime as dt
import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .errors import DataError, Places, first, show
from .events import packed
from .files import FilePath, Source
from .labels import natural_sort, plain
from .wide import Parts

_OPENING = "/* capmark"
_FIELDS: dict[str, Any] = {
    "groups": (int, dict),
    "covariates": list,
    "levels": dict,
    "columns": list,
    "occasions": list,
    "intervals": list,
}
_MOST_GROUPS = 32


def write_inp(parts: Parts, path: FilePath) -> None:
    """Write groups as count columns, and other factors as covariates that number their levels."""
    for event in parts.events:
        if len(event) > 1 or not event.isalnum():
            raise DataError(
                f"A MARK file cannot hold the event code {show(event)}: each must be one letter "
                "or digit. Recode the events, or save to_frame() as CSV."
            )
    table = parts.covariates
    factors = [name for name in table if isinstance(table[name].dtype, pd.CategoricalDtype)]
    labelled = "label" in factors and _fits_comments(table["label"])
    group, n_groups, groups = _groups(table[[f for f in factors if f != "label"]])
    names = [n for n in table if n not in groups and not (labelled and n == "label")]
    header = {
        "groups": groups or n_groups,
        "covariates": names,
        "levels": {
            name: _levels(table[name]) for name in factors if not labelled or name != "label"
        },
        "columns": list(table),
        "occasions": parts.occasions,
        "intervals": parts.intervals.tolist(),
    }
    columns = [packed(parts.codes, parts.events)]
    if labelled:
        comments = [*(f"/* {label} */" for label in table["label"].cat.categories), ""]
        columns.insert(0, np.array(comments, dtype=object)[table["label"].cat.codes].tolist())
    columns += [_texts(np.where(group == g, parts.freq, 0)) for g in range(n_groups)]
    for name in names:
        column = table[name]
        if name in factors:
            column = (column.cat.codes.astype(np.int64) + 1).where(column.notna())
        columns.append(_texts(column.to_numpy()))
    # With no slash or semicolon in it, no label can end the comment.
    fields = ",\n ".join(f'"{k}": {json.dumps(v, default=_dump_date)}' for k, v in header.items())
    fields = fields.replace("/", r"\u002f").replace(";", r"\u003b")
    records = ";\n".join(map(" ".join, zip(*columns, strict=True)))
    text = f"{_OPENING}\n{{{fields}}}\n*/\n{records};\n"
    Path(path).expanduser().write_text(text, encoding="utf-8")


def _fits_comments(labels: pd.Series) -> bool:
    """Whether the labels, and their order, would come back from the records' comments."""
    levels = labels.cat.categories.tolist()
    texts = all(isinstance(text, str) and text.isprintable() and "*" not in text for text in levels)
    return texts and 0 < labels.nunique() == len(levels) and levels == natural_sort(levels)


def _levels(column: pd.Series) -> list[Any]:
    return [plain(level) for level in column.cat.categories]


def _texts(numbers: np.ndarray) -> list[str]:
    index, values = pd.factorize(numbers)
    if np.isinf(values).any():
        raise DataError("A MARK file cannot hold an infinite covariate. Correct or drop it.")
    texts = [*(str(plain(value)) for value in values.tolist()), "."]
    return np.array(texts, dtype=object)[index].tolist()


def _groups(factors: pd.DataFrame) -> tuple[np.ndarray, int, dict[str, list[Any]]]:
    """Each row's count column, the number of them, and the factors that they stand for."""
    whole = [name for name in factors if not factors[name].hasnans]
    group = np.zeros(len(factors), dtype=np.int64)
    for name in ["group"] if "group" in whole else whole:
        column = factors[name].cat
        crossed = group * len(column.categories) + column.codes.to_numpy()
        found, index = np.unique(crossed, return_inverse=True)
        if len(found) <= _MOST_GROUPS:
            group = index
    examples = np.unique(group, return_index=True)[1]
    groups = {}
    for name in whole:
        codes = factors[name].cat.codes.to_numpy()
        if (codes == codes[examples][group]).all():
            levels = _levels(factors[name])
            groups[name] = [levels[code] for code in codes[examples]]
    return group, len(examples), groups


def _dump_date(date: dt.date) -> dict[str, list[str]]:
    return {"": [date.isoformat(), "date"]}


def _load_date(fields: dict[str, Any]) -> Any:
    match fields:
        case {"": [str(text), "date"]}:
            return plain(dt.datetime.fromisoformat(text))
    return fields


def read_header(comments: list[str], source: Source) -> dict[str, Any]:
    """What `write_inp` kept in the file's first comment; empty for any other file."""
    body = comments[0].removeprefix(_OPENING)[:-2].strip() if comments else ""
    if not body.startswith("{"):
        return {}
    try:
        saved = json.loads(body, object_hook=_load_date)
        if all(isinstance(saved[name], kind) for name, kind in _FIELDS.items()):
            for levels in saved["levels"].values():
                pd.CategoricalDtype(levels)
            return saved
    except (ValueError, KeyError, TypeError, RecursionError):
        pass
    raise DataError(
        f"{source.name}: the comment that capmark wrote at the top is damaged. Remove it, and "
        "give groups= and covariates= yourself."
    )


def restore(table: pd.DataFrame, saved: dict[str, Any], places: Places) -> pd.DataFrame:
    """The covariates with the levels and the order that they had when they were written."""
    for name in table:
        levels = saved["levels"].get(name)
        if levels is None:
            continue
        column = table[name]
        keys = range(1, len(levels) + 1) if name in saved["covariates"] else levels
        codes = pd.Index(keys, dtype=object).get_indexer(column.astype(object))
        unknown = (codes < 0) & column.notna().to_numpy()
        if unknown.any():
            raise DataError(
                f"{places(first(unknown))}: {show(name)} is not one of the levels that the "
                "comment at the top lists. Correct the record, or remove that comment."
            )
        table[name] = pd.Categorical.from_codes(codes, levels)
    order = [name for name in table if name not in saved["columns"]]
    return table[list(dict.fromkeys(order + [n for n in map(str, saved["columns"]) if n in table]))]
