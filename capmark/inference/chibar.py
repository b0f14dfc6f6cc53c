"""Mixtures of χ² distributions, for tests on a boundary (Self and Liang 1987).

Near the null, the parameters that it puts on a boundary range over a cone. The statistic is the
squared length of a normal vector's projection on that cone, and it is χ² on j degrees of freedom
whenever the projection falls on a face of dimension j.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy import special

_DRAWS = 20_000


def tail(statistic: float, weights: Mapping[int, float]) -> float:
    """The chance of a statistic at least this large. `weights` goes by degrees of freedom."""
    if statistic <= 0:
        return 1.0
    return float(sum(w * special.chdtrc(df, statistic) for df, w in weights.items() if df))


def semidefinite_edges(size: int) -> np.ndarray:
    """Edges that span nearly all covariance matrices, as their lower triangles [entry, edge]."""
    if size == 1:
        return np.ones((1, 1))
    directions = np.random.default_rng(0).standard_normal((size, 200 * (size - 1) ** 2))
    rows, columns = np.tril_indices(size)
    return directions[rows] * directions[columns]


def cone_weights(covariance: np.ndarray, edges: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The weights of 0, 1, … degrees of freedom.

    `covariance` is that of the parameters' estimates were they free, and the cone is the sums of
    the columns of `edges` with positive factors.
    """
    from scipy.optimize import nnls

    n = len(covariance)
    edges = np.linalg.solve(np.linalg.cholesky(covariance), edges)
    edges = edges / np.linalg.norm(edges, axis=0)
    if edges.shape == (2, 2):
        inside = np.arccos(np.clip(edges[:, 0] @ edges[:, 1], -1, 1)) / (2 * np.pi)
        return np.array([0.5 - inside, 0.5, inside])
    faces = [np.count_nonzero(nnls(edges, z)[0] > 1e-12) for z in rng.standard_normal((_DRAWS, n))]
    weights = np.bincount(np.minimum(faces, n), minlength=n + 1).astype(float)
    for parity in (0, 1):  # the even weights add up to a half, and so do the odd ones
        weights[parity::2] /= 2 * weights[parity::2].sum()
    return weights
