"""Linear hypotheses on named parameters, as statsmodels takes them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from formulaic.utils.constraints import LinearConstraints

from capmark.formula.errors import FormulaError, listing


def _from_text(text: str, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    # The names hold brackets and colons, which would be read as syntax.
    longest = sorted(names, key=len, reverse=True)
    pattern = "`?(" + "|".join(map(re.escape, longest)) + ")`?"
    plain = re.sub(pattern, lambda match: f" p{names.index(match[1])} ", text)
    try:
        found = LinearConstraints.from_spec(plain, [f"p{k}" for k in range(len(names))])
        return np.asarray(found.constraint_matrix, float), np.asarray(
            found.constraint_values, float
        )
    except Exception:
        raise FormulaError(
            f"The hypothesis {text!r} cannot be read. Write a linear equation in the names of "
            f"params ({listing(names, 4)}), with commas between equations."
        ) from None


def read_constraints(given: Any, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """R and q of the hypotheses R·params = q."""
    if isinstance(given, list | tuple) and given and all(isinstance(item, str) for item in given):
        given = ", ".join(given)
    if isinstance(given, str):
        return _from_text(given, names)
    is_pair = isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]) > 0
    matrix = np.atleast_2d(np.asarray(given[0] if is_pair else given, float))
    if matrix.ndim != 2 or matrix.shape[1] != len(names):
        raise ValueError(
            f"R needs a column for each of the {len(names)} parameters, not {matrix.shape[-1]}."
        )
    return matrix, np.broadcast_to(np.ravel(given[1] if is_pair else 0.0), len(matrix)).astype(
        float
    )
