"""The scaled forward algorithm on one block of lanes, and its exact derivatives.

A *lane* is a forward pass from one start. Many pieces of history are read off one lane: at each
occasion the pass gives the probability of every event that could end a piece there, and then goes
on. The lanes of a *group* share their matrices, and groups lie end to end in the block's rows.

Axes: F free cells, C contexts (entries in the tables of matrices), N quadrature nodes, T occasions,
G rows, M lanes in a group, S states, V events, R readings, D directions.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from capmark.likelihood.links import SMALL, Array
from capmark.likelihood.structure import FIRST, LOOK, MOVE, Structure

# These halve the compile time, and avoid a library that is ten times slower on small matrices.
_COMPILER_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
}


class Block(NamedTuple):
    """What a forward pass needs, apart from the linear predictors."""

    fixed: Array  # [F, C], NaN where the cell is open
    length: Array  # [C], of the interval
    contexts: Array  # [family, T, G]; None where each place has its own context, in order
    start: Array  # [T, G, M]: a state, S + the first event, or −1 where the lane goes on
    events: Array  # [T, G, M]
    readings: Array  # [R], into the flattened [T, G, M, V + 1]


def _times(left: Array, right: Array) -> Array:
    if right.shape[-2] <= SMALL:
        return (left[..., None] * right[..., None, :, :]).sum(axis=-2)
    return left @ right


def _indicators(codes: Array, width: int) -> Array:
    """Codes [G, M] as zeros and ones, [G, 1, M, width]."""
    return (codes[:, None, :, None] == jnp.arange(width)).astype(float)


def log_probabilities(structure: Structure, eta: Array, block: Block) -> Array:
    """The log-probability of each reading, [R, N], from the linear predictors [F, C, N]."""
    n_times, n_rows, n_lanes = block.events.shape
    n_states, n_nodes, width = structure.n_states, eta.shape[2], structure.n_events + 1
    edges = np.cumsum([0, *structure.widths])
    tables = {}
    for family in (FIRST, MOVE, LOOK) if structure.initial else (MOVE, LOOK):
        cells = slice(edges[family], edges[family + 1])
        fixed, length = block.fixed[cells, :, None], block.length[:, None]
        tables[family] = structure.matrices(jnp, family, eta[cells], fixed, length)
    tables[LOOK] = jnp.concatenate([tables[LOOK], jnp.ones_like(tables[LOOK][..., :1])], axis=-1)
    if block.contexts is None:
        keys = {k: table.reshape(n_times, n_rows, *table.shape[1:]) for k, table in tables.items()}
    else:
        keys = {k: block.contexts[k] for k in tables}

    def advance(carry: tuple[Array, Array], now: tuple[Any, Array, Array]) -> tuple[Any, Any]:
        (alpha, log_scale), (matrix, start, event) = carry, now
        if block.contexts is not None:
            matrix = {k: tables[k].at[matrix[k]].get(mode="promise_in_bounds") for k in tables}
        fresh = _indicators(start, n_states)
        if structure.initial:
            first = _indicators(start - n_states, structure.n_events)
            fresh += _times(first, matrix[FIRST].mT)
        goes_on = (start < 0)[:, None]
        log_scale = jnp.where(goes_on, log_scale, 0.0)
        alpha = _times(jnp.where(goes_on[..., None], alpha, fresh), matrix[MOVE])
        reading = _times(alpha, matrix[LOOK])
        missed = event == structure.missed
        alpha *= _times(_indicators(jnp.where(missed, 0, event), width), matrix[LOOK].mT)
        alpha *= structure.seen_later | ~missed[:, None, :, None]
        # The scale is a constant to the derivatives: its logarithm is added back exactly.
        scale = lax.stop_gradient(alpha).sum(axis=-1)
        scale = jnp.where(scale > 1e-290, scale, 1.0)
        return (alpha / scale[..., None], log_scale + jnp.log(scale)), (reading, log_scale)

    empty = jnp.zeros((n_rows, n_nodes, n_lanes, n_states))
    _, (p, log_scales) = lax.scan(
        advance, (empty, empty[..., 0]), (keys, block.start, block.events)
    )
    place, column = jnp.divmod(block.readings, n_lanes * width)
    p = p.reshape(n_times * n_rows, n_nodes, -1).at[place, :, column].get(mode="promise_in_bounds")
    log_scale = log_scales.reshape(n_times * n_rows, n_nodes, -1)[place, :, column // width]
    # An impossible reading is −inf, and must not put NaN in the derivatives of the others.
    possible = p > 1e-290
    p = jnp.where(possible, p, 1.0)
    size = lax.stop_gradient(p)  # dividing by it keeps 1/p² out of the second derivatives
    return jnp.where(possible, jnp.log(p / size) + jnp.log(size) + log_scale, -jnp.inf)


def gradient(structure: Structure, eta: Array, block: Block, weights: Array) -> tuple[Any, Any]:
    """The log-probabilities, and the gradient in `eta` of their weighted sum."""
    log, pull_back = jax.vjp(lambda eta: log_probabilities(structure, eta, block), eta)
    return log, pull_back(weights)[0]


def curvature(
    structure: Structure, eta: Array, block: Block, weights: Array, directions: Array
) -> tuple[Any, Any]:
    """What `gradient` gives, and its derivatives along each of the directions [D, F, C, N]."""

    def along(direction: Array) -> Any:
        return jax.jvp(lambda eta: gradient(structure, eta, block, weights), (eta,), (direction,))

    return jax.vmap(along, out_axes=(None, 0))(directions)


@lru_cache(maxsize=24)  # bounded, so that a long run of different models does not grow in memory
def _compile(kernel: Callable[..., Any], structure: Structure, tree: Any, shapes: Any) -> Any:
    arguments = jax.tree.unflatten(tree, [jax.ShapeDtypeStruct(*shape) for shape in shapes])
    lowered = jax.jit(partial(kernel, structure)).lower(*arguments)
    try:
        return lowered.compile(_COMPILER_OPTIONS)
    except jax.errors.JaxRuntimeError:  # this release of XLA lacks one of the options
        return lowered.compile()


def run(kernel: Callable[..., Any], structure: Structure, *arguments: Any) -> Any:
    """Call a kernel in float64 on numpy arrays, compiling it once for their shapes."""
    leaves, tree = jax.tree.flatten(arguments)
    with jax.enable_x64(True):
        compiled = _compile(kernel, structure, tree, tuple((a.shape, a.dtype) for a in leaves))
        return jax.tree.map(np.asarray, compiled(*arguments))
