"""Program MARK's encounter-history files."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .covariates import factor
from .errors import DataError, counted, show_all
from .files import COMMENT, FilePath, Source, cut_comments, read_text
from .grid import Grid
from .groups import covariate_names, doubt_groups, group_factors, spread_groups
from .histories import Histories
from .inp_writer import read_header, restore
from .live_dead import pair_events
from .numerals import to_float
from .wide import assemble

_OTHER_DATA = re.compile(r"(recovery\s+matrix|nest\s+survival|known\s+fate)\s+group", re.I)
_STATEMENT = re.compile(
    r"(?:glabel\s*\(\s*(?P<group>[0-9]{1,6})\s*\)\s*=(?P<label>[^;\n]*)"
    r"|time\s+intervals?(?P<intervals>[^;]*)"
    r"|proc\s+title[^;\n]*|proc\s+chmatrix(?P<settings>[^;]*));",
    re.I,
)


def read_inp(
    path: FilePath,
    groups: int | Mapping[str, Sequence[Any]] | None = None,
    covariates: Sequence[str] | None = None,
    *,
    occasions: Iterable[Any] | None = None,
    intervals: Iterable[float] | None = None,
    live_dead: bool = False,
) -> Histories:
    """Read a MARK ``.inp`` file.

    Each record is a history, a count for each group, any covariates, and a semicolon. Given one
    of `groups` and `covariates`, the other follows from the file.

    Parameters
    ----------
    path : str or Path
        The file.
    groups : int or dict, optional
        The number of count columns, or factor names with one label per count column, as in
        ``{"sex": ["M", "F"]}``.
    covariates : list of str, optional
        The names of the columns after the counts; ``cov1``, ``cov2``, … by default.
    occasions, intervals : sequence, optional
        As in `Histories`.
    live_dead : bool, default False
        Read K pairs ``LDLD…`` as K+1 occasions, with ``1`` for seen alive and ``2`` for found
        dead in the interval that ends at the occasion. Nobody looks for live animals on the
        added last occasion, so a model must fix their capture there at 0. If the live codes
        are other than ``1``, they are kept and the dead code is ``dead``.

    Returns
    -------
    Histories
        With a factor ``group``, 1..n in the file's order, and a factor ``label`` if records
        start with a comment.

    Raises
    ------
    DataError
        If the file is faulty, or holds recovery matrices, nest data or known-fate tables.
    """
    text, source = read_text(path)
    text, comments = cut_comments(text, source, COMMENT)
    text, stated = _statements(text, source)
    saved = read_header(comments, source)
    grid, comment = _records(text, source)
    numeric = int(grid.widths[0]) - 1
    n_groups, factors = group_factors(stated.get("groups") if groups is None else groups)
    names = covariate_names(covariates)
    own_columns = False
    if saved:
        n_saved, saved_factors = group_factors(saved["groups"])
        saved_names = covariate_names(saved["covariates"])
        own_columns = n_groups in (None, n_saved) and names in (None, saved_names)
        if own_columns:
            saved["levels"] = {k: v for k, v in saved["levels"].items() if k not in factors}
            n_groups, factors, names = n_saved, saved_factors | factors, saved_names
    if not own_columns and "group" in (names or ()):
        raise DataError("covariates cannot name a column 'group', which numbers the count columns.")
    both_given = n_groups is not None and names is not None
    n_groups, names = _split_columns(grid, numeric, n_groups, names)
    if len(stated.get("labels", ())) == n_groups:
        factors.setdefault("group_label", stated["labels"])

    record, counts, table = spread_groups(grid, 1, n_groups, factors, names)
    if names and not both_given:
        doubt_groups(counts, table[names[0]], source.name)
    if occasions is None and not live_dead:
        occasions = saved.get("occasions")
    if intervals is None:
        intervals = stated.get("intervals", None if live_dead else saved.get("intervals"))
    history = [grid.column(0, "ch").iloc[record]]
    timing = (None, None) if live_dead else (occasions, intervals)
    parts = assemble(history, counts, table, grid.places.take(record), *timing)
    if live_dead:
        parts = pair_events(parts, occasions, intervals)
    table = parts.covariates
    if (comment >= 0).any():
        texts = np.array([*(text[2:-2] for text in comments), ""], dtype=object)
        labels = pd.Series(texts[comment[record[counts != 0]]], dtype=object)
        table["comment" if "label" in table else "label"] = factor(labels, None)
    if own_columns:
        table = restore(table, saved, parts.places)
    taken = f"{counted(n_groups, 'count column')} and {counted(len(names), 'covariate')}"
    return Histories._of(replace(parts, covariates=table), [*source.notes, taken])


def _statements(text: str, source: Source) -> tuple[str, dict[str, Any]]:
    """The text without MARK's own statements, and the groups and intervals that they give."""
    stated: dict[str, Any] = {}
    lower = text.lower()
    if not any(word in lower for word in ("group", "glabel", "time", "proc")):
        return text, stated
    if other := _OTHER_DATA.search(text):
        line = text.count("\n", 0, other.start()) + 1
        raise DataError(
            f"{source.at(line)}: this file holds MARK's {' '.join(other[1].lower().split())} "
            "data, which are not encounter histories. capmark needs one history per animal, such "
            "as 0110 1; for dead recoveries, write LDLD histories and give live_dead=True."
        )
    labels = {}

    def note(match: re.Match[str]) -> str:
        if match["group"]:
            labels[int(match["group"])] = match["label"].replace(COMMENT, "").strip()
        elif match["intervals"] is not None:
            words = match["intervals"].replace(COMMENT, "").split()
            stated["intervals"] = [to_float(word) for word in words]
        elif number := re.search(r"groups\s*=\s*([0-9]{1,6})", match["settings"] or "", re.I):
            stated["groups"] = int(number[1])
        return COMMENT.join(" " * (match[0].count(COMMENT) + 1)) + "\n" * match[0].count("\n")

    text = _STATEMENT.sub(note, text)
    if labels and sorted(labels) == list(range(1, len(labels) + 1)):
        stated["labels"] = [labels[group] for group in sorted(labels)]
        stated.setdefault("groups", len(labels))
    return text, stated


def _records(text: str, source: Source) -> tuple[Grid, np.ndarray]:
    """The records, all of one width, and the number of each one's leading comment, or −1."""
    grid = Grid.of_blanks(text.replace(";", " ; "), source)
    lines = np.repeat(grid.lines, grid.widths)
    ends, notes = (
        np.isin(grid.cells, np.flatnonzero(grid.words == np.array(mark, dtype=object)))
        for mark in (";", COMMENT)
    )
    kept = np.flatnonzero(~ends & ~notes)
    if not len(kept):
        raise DataError(f"{source.name} holds no records. Write them as in: 0110 1;")
    cells = grid.cells[kept]
    after_end = np.diff(np.cumsum(ends)[kept], prepend=-1) > 0
    new_line = np.diff(lines[kept], prepend=0) > 0
    starts = _record_starts(grid.words, cells, after_end, new_line)
    at = kept[starts]
    records = Grid(source, grid.words, cells, starts, np.diff(starts, append=len(cells)), lines[at])
    mend = "Give each record a history with no blanks in it, the same columns, and a semicolon."
    records.check_width(records.usual_width(), "other records have", mend)
    if records.widths[0] < 2:
        raise DataError(
            f"{records.at(0)}: the record has no count. Write it as in 0110 1; with a blank "
            "before the count, or read a table with read_table."
        )
    labelled = (at > 0) & notes[at - 1] & (lines[at - 1] == lines[at])
    return records, np.where(labelled, np.cumsum(notes)[at] - 1, -1)


def _record_starts(
    words: np.ndarray, cells: np.ndarray, after_end: np.ndarray, new_line: np.ndarray
) -> np.ndarray:
    """Where records start: after a semicolon, and on a new line where one was forgotten."""

    def even(mask: np.ndarray) -> bool:
        widths = np.diff(np.flatnonzero(mask), append=len(mask))
        return bool(widths.min() == widths.max() > 1)

    unended = new_line & ~after_end
    if not unended.any():
        return np.flatnonzero(after_end)
    lengths = np.array([len(word) for word in words])
    history_like = unended & (lengths[cells] == lengths[cells[0]])
    if after_end.sum() > 1 and even(after_end):
        # Records that run over lines, unless those lines start with what can only be histories.
        alphabet = set("01").union(*words[np.unique(cells[after_end])])
        others = set().union(*words[np.unique(cells[history_like])])
        if not (others <= alphabet and even(after_end | history_like)):
            return np.flatnonzero(after_end)
    by_line = after_end | new_line
    return np.flatnonzero(by_line if even(by_line) else after_end | history_like)


def _split_columns(
    grid: Grid, numeric: int, n_groups: int | None, names: list[str] | None
) -> tuple[int, list[str]]:
    """How many of the numeric columns are counts, and the names of the others."""
    has = f"{grid.at(0)}: each record has {counted(numeric, 'number')} after its history"
    if len(grid.row(0)[0]) == 1:
        raise DataError(
            f"{grid.at(0)}: the history has only one occasion. MARK's histories have no blanks "
            "in them; read a file with one column per occasion with read_table."
        )
    if n_groups is None and names is None and numeric > 1:
        headed = grid.row(0)[0].upper().startswith("H:")
        raise DataError(
            f"{has}, which may be counts or covariates. Give groups={numeric} if all are counts "
            '(or name them, as in groups={"sex": ["M", "F"]}), or name the covariates that '
            f"follow the counts, as in covariates=[{show_all(_unnamed(numeric - 1))}]."
            + " This looks like a file for read_headed."
            * headed
        )
    if n_groups is None:
        n_groups = max(1, numeric - len(names or ()))
    if names is None:
        names = _unnamed(numeric - n_groups)
    if n_groups + len(names) != numeric:
        raise DataError(
            f"{has}, not {counted(n_groups, 'count')} and {counted(len(names), 'covariate')}. "
            f"Make groups= and covariates= add up to {numeric}."
        )
    return int(n_groups), names


def _unnamed(number: int) -> list[str]:
    return [f"cov{j + 1}" for j in range(number)]
