"""From linear predictors to step matrices.

Along a row, fixed cells keep their values and the rest is shared by a multinomial logit::

    p_j = (1 − Σ fixed) · exp(η_j) / Σ_k exp(η_k),    η = 0 in the ``*`` cell

Matrix axes come first and batch axes last, so that small matrices vectorise over the batch. The
functions take `xp`, numpy or jax.numpy, so that estimates and simulations use the same link as
the likelihood.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jax import lax

Array = Any  # of numpy or of jax

SMALL = 5  # up to this size a fused multiply-and-sum beats a batched matrix product


@dataclass(frozen=True)
class Pattern:
    """Where a step matrix has free cells and ``*`` cells, as (row, column) pairs."""

    shape: tuple[int, int]
    free: tuple[tuple[int, int], ...]
    stars: tuple[tuple[int, int], ...]
    per_time: bool = False

    @cached_property
    def cells(self) -> np.ndarray:
        """The free cells and then the stars, [cell, 2]."""
        return np.array(self.free + self.stars, dtype=int).reshape(-1, 2)

    @cached_property
    def support(self) -> np.ndarray:
        """Which entries can be other than zero."""
        support = np.zeros(self.shape, bool)
        support[tuple(self.cells.T)] = True
        return support

    @cached_property
    def slots(self) -> np.ndarray:
        """The cells of each row that has a free cell, [row, slot], padded past the last cell."""
        row = self.cells[:, 0]
        members = [np.flatnonzero(row == r) for r in np.unique(row[: len(self.free)])]
        slots = np.full((len(members), max(map(len, members), default=1)), len(row))
        for slot, cells in zip(slots, members, strict=True):
            slot[: len(cells)] = cells
        return slots

    @cached_property
    def places(self) -> np.ndarray:
        """Where each matrix entry lies among the flattened slots, followed by a 0 and a 1."""
        flat = self.slots.ravel()
        source = np.full(len(self.cells) + 1, flat.size + 1)
        source[flat] = np.arange(flat.size)
        places = np.full(self.shape, flat.size)
        places[tuple(self.cells.T)] = source[:-1]
        return places


def step_matrix(xp: Any, pattern: Pattern, eta: Array, fixed: Array, length: Array) -> Array:
    """One step's probabilities, [row, column, *batch].

    `eta` and `fixed` are [free cell, *batch], with NaN in `fixed` where a cell is open. `length`
    is the interval's length, [*batch].
    """
    batch = eta.shape[1:]
    n_free, slots = len(pattern.free), pattern.slots
    ends = xp.stack([xp.zeros(batch), xp.ones(batch)])
    if not n_free:
        return ends[pattern.places]
    spread = (...,) + (None,) * len(batch)
    is_free, is_cell = (slots < n_free)[spread], (slots < len(pattern.cells))[spread]
    source = np.minimum(slots, n_free - 1)
    held = is_free & ~xp.isnan(fixed[source])
    base = xp.where(held, fixed[source], 0.0)
    is_open = is_cell & ~held
    logit = xp.where(is_open, xp.where(is_free, eta[source], 0.0), -1e300)
    top = logit.max(axis=1, keepdims=True)
    odds = xp.exp(logit - (top if xp is np else lax.stop_gradient(top)))
    left = 1.0 - base.sum(axis=1, keepdims=True)
    left = xp.where(is_open & (left > 1e-12), left, 0.0)  # rounding must not open a closed cell
    p = base + left * (odds / odds.sum(axis=1, keepdims=True))
    if pattern.per_time:
        p = _over_interval(xp, p[:, 0], p[:, 1], length)
    return xp.concatenate([p.reshape(-1, *batch), ends])[pattern.places]


def _over_interval(xp: Any, live: Array, die: Array, length: Array) -> Array:
    """Raise survival to the interval's length, keeping both ends of the scale accurate."""
    high, never = live > 0.5, live == 0
    log = xp.where(
        high, xp.log1p(-xp.where(high, die, 0.0)), xp.log(xp.where(high | never, 1.0, live))
    )
    live = xp.where(never, 0.0, xp.exp(length * log))
    return xp.stack([live, xp.where(never, 1.0, -xp.expm1(length * log))], axis=1)


def _multiply(xp: Any, left: Array, right: Array) -> Array:
    """The matrix product of [i, j, *batch] and [j, k, *batch]."""
    if right.shape[0] <= SMALL:
        return (left[:, :, None] * right[None]).sum(axis=1)
    return xp.einsum("ij...,jk...->ik...", left, right)


def step_product(
    xp: Any, patterns: tuple[Pattern, ...], eta: Array, fixed: Array, length: Array
) -> Array:
    """The product of steps whose free cells lie one after another in `eta` and `fixed`."""
    product, start = None, 0
    for pattern in patterns:
        cells = slice(start, start + len(pattern.free))
        matrix = step_matrix(xp, pattern, eta[cells], fixed[cells], length)
        product = matrix if product is None else _multiply(xp, product, matrix)
        start = cells.stop
    return product


def first_encounter(xp: Any, initial: Array, event: Array) -> Array:
    """P(state and event) at first capture, given that the animal is seen: [state, event, *batch].

    `initial` is [1, live state, *batch], and `event` [state, event, *batch] with "not seen" first.
    """
    seen = event[:, 1:]
    total = seen.sum(axis=1, keepdims=True)
    share = xp.concatenate([initial[0], xp.zeros_like(initial[0, :1])])[:, None]
    joint = share * seen / xp.where(total > 0, total, 1.0)
    return xp.concatenate([xp.zeros_like(total), joint], axis=1)
