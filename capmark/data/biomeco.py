"""The BIOMECO format of E-SURGE and U-CARE: a matrix of event codes and counts."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .errors import DataError, counted, first, show
from .files import FilePath, cut_comments, read_text
from .grid import Grid
from .groups import covariate_names, group_factors, spread_groups
from .histories import Histories
from .labels import as_text
from .numerals import looks_numeric, read_counts
from .occasions import occasion_labels
from .wide import assemble


def read_biomeco(
    path: FilePath,
    *,
    groups: int | Mapping[str, Sequence[Any]] | None = None,
    covariates: Sequence[str] | None = None,
    occasions: Iterable[Any] | None = None,
    intervals: Iterable[float] | None = None,
) -> Histories:
    """Read a file in the BIOMECO format.

    The first line gives the numbers of rows and columns, and two label lines follow (often
    ``$``). Each row then has one event code per occasion and one count per group.

    Parameters
    ----------
    path : str or Path
        The file.
    groups : int or dict, optional
        As in `read_inp`. The file does not state it, so it follows from `occasions`, or else
        is 1; a file that then seems to have more count columns is refused.
    covariates : list of str, optional
        The names of any numeric columns after the counts.
    occasions, intervals : sequence, optional
        As in `Histories`.

    Returns
    -------
    Histories
        With a factor ``group``, 1..n in the file's order.

    Raises
    ------
    DataError
        If the file is faulty, or its size is not the one that it states.
    """
    text, source = read_text(path)
    body, width = _matrix(Grid.of_blanks(cut_comments(text, source)[0], source))
    n_groups, factors = group_factors(groups)
    names = covariate_names(covariates) or []
    width -= len(names)
    if occasions is not None:
        occasions = occasion_labels(occasions)
    if n_groups is None and occasions is not None and len(occasions) < width:
        n_groups = width - len(occasions)
    if width - (n_groups or 1) < 2:
        raise DataError(
            f"{body.at(0)}: {counted(n_groups or 1, 'count')} and "
            f"{counted(len(names), 'covariate')} leave fewer than two columns for the occasions. "
            "Check groups=, and put blanks between the event codes."
        )
    if n_groups is None:
        _check_one_group(body, width)
        n_groups = 1
    start = width - n_groups
    record, counts, table = spread_groups(body, start, n_groups, factors, names)
    history = [body.column(k, k + 1).iloc[record] for k in range(start)]
    parts = assemble(history, counts, table, body.places.take(record), occasions, intervals)
    taken = f"{start} columns of events and {counted(n_groups, 'count column')}"
    return Histories._of(parts, [*source.notes, taken])


def _matrix(grid: Grid) -> tuple[Grid, int]:
    """The rows under the three lines of the header, and their stated width."""
    size = [as_text(cell) for cell in grid.row(0)]
    if len(size) != 2 or not all(re.fullmatch("[0-9]{1,12}", cell) for cell in size):
        raise DataError(
            f"{grid.at(0)}: a BIOMECO file starts with its numbers of rows and columns, such as "
            f"294 8, not {show(' '.join(size))}. Add that line, or use read_table."
        )
    rows, width = map(int, size)
    # A label line may be blank, so the two are found by their place and not by counting rows.
    top = int(np.searchsorted(grid.lines, grid.lines[0] + 2, side="right"))
    while (
        top < min(3, len(grid)) and not looks_numeric(grid.row(top)[0]) and len(grid) - top > rows
    ):
        top += 1
    body = grid.take(slice(top, None))
    if len(body) != rows or not rows:
        raise DataError(
            f"{grid.at(0)}: the file states {counted(rows, 'row')}, but {len(body):,} follow the "
            "two label lines. Correct the number, or restore the missing rows or label lines ($)."
        )
    body.check_width(width, "the first line states", "Correct the row, or that line.")
    return body, width


def _check_one_group(body: Grid, width: int) -> None:
    """Refuse a file whose last occasion looks like the counts of another group."""
    last = read_counts(body.column(width - 1, "count"), body.places)
    before = body.column(width - 2, width - 1)
    codes = {word for k in range(width - 2) for word in body.column(k, k).cat.categories}
    # Dead recoveries aside, a code seldom turns up on the last occasion alone.
    new = [word for word in before.cat.categories if word not in codes and word not in "012"]
    odd = (last == 0) | before.isin(new).to_numpy()
    if odd.any():
        raise DataError(
            f"{body.at(first(odd))}: the last columns may be the counts of several groups, which "
            "a BIOMECO file does not state. Give their number, as in groups=2, or groups=1 if "
            "only the last column is a count."
        )
