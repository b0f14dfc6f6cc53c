"""The log-probabilities of a problem's pieces, and their derivatives in the design's columns.

The design matrices stay outside jax, which sees only linear predictors. So one compiled kernel
serves every formula on the same data. At quadrature node n, with standard normal coordinates z::

    η = Σ_j design[:, j] · coefficient[j] · z[dimension[j], n],    z[0] = 1
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from capmark.likelihood import forward
from capmark.likelihood.blocks import Packed, Plan, pack
from capmark.likelihood.pieces import cut
from capmark.likelihood.problem import Problem

_ONE_KERNEL = 6_000_000  # work below which compiling a second kernel costs more than it saves
_NO_NODES = np.ones((1, 1, 1))


class Derivatives(NamedTuple):
    """Log-probabilities [piece, node], and derivatives of their weighted sum."""

    log: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray
    scores: np.ndarray  # [piece, node, column]; empty unless asked for


@dataclass(frozen=True)
class _Call:
    """One block at some of the nodes."""

    packed: Packed
    nodes: slice
    width: int  # the nodes that are not padding
    z: np.ndarray  # [1 or F × C, dimension, node]
    eta: np.ndarray

    def weights(self, weights: np.ndarray | None) -> np.ndarray:
        padded = np.zeros((len(self.packed.block.readings), self.z.shape[2]))
        if weights is not None:
            padded[: len(self.packed.pieces), : self.width] = weights[
                self.packed.pieces, self.nodes
            ]
        return padded

    def store(self, target: np.ndarray, values: np.ndarray) -> None:
        target[self.packed.pieces, self.nodes] = values[: len(self.packed.pieces), : self.width]

    def pull_back(self, values: np.ndarray, dimension: np.ndarray) -> np.ndarray:
        """Derivatives in the predictors [D, F, C, N], as derivatives in the columns [column, D]."""
        values = values.reshape(len(values), -1, values.shape[-1])
        if self.z is _NO_NODES:
            return self.packed.design.T @ values[:, :, 0].T
        if len(self.z) == 1:
            summed = (values @ self.z[0].T).transpose(1, 2, 0)
        else:
            summed = self.z @ values.transpose(1, 2, 0)
        both = self.packed.design.T @ summed.reshape(len(summed), -1)
        return both.reshape(len(dimension), -1, len(values))[np.arange(len(dimension)), dimension]


class Engine:
    """Evaluates one problem.

    Parameters
    ----------
    dimension : ndarray, optional
        For each column, the quadrature coordinate that multiplies it; 0 for none.
    cluster : ndarray, optional
        For each track, its cluster, where every cluster has nodes of its own.
    n_nodes : int
        The number of nodes that one call takes.
    """

    def __init__(
        self,
        problem: Problem,
        dimension: np.ndarray | None = None,
        cluster: np.ndarray | None = None,
        n_nodes: int = 1,
    ) -> None:
        self.structure, self.n_columns, self.n_nodes = problem.structure, problem.n_columns, n_nodes
        self.dimension = np.zeros(self.n_columns, int) if dimension is None else dimension
        self.cluster = np.zeros(len(problem.cohort), int) if cluster is None else cluster
        pieces = cut(problem, self.cluster)
        self.counts = pieces.counts
        self.n_pieces = self.counts.shape[1]
        self.plan = (
            pack(problem, pieces, self.cluster, n_nodes) if self.n_pieces else Plan([], 1, 0)
        )
        self._one_kernel = n_nodes == 1 and self.plan.work * self.plan.n_directions <= _ONE_KERNEL

    def _calls(self, coefficients: np.ndarray, z: np.ndarray) -> Iterator[_Call]:
        """`z` is [1 or cluster, dimension, node]."""
        spread = coefficients[:, None] * (self.dimension[:, None] == np.arange(z.shape[1]))
        for packed in self.plan.blocks:
            parts, own = packed.design @ spread, z
            if len(z) > 1:
                own = z[self.cluster[np.repeat(packed.track, self.structure.widths, 0)].ravel()]
            for first in range(0, z.shape[2], self.n_nodes):
                nodes = slice(first, first + self.n_nodes)
                width = min(self.n_nodes, z.shape[2] - first)
                here = own if z.shape[2] == self.n_nodes else own[:, :, nodes]
                if width < self.n_nodes:
                    here = np.pad(here, [(0, 0), (0, 0), (0, self.n_nodes - width)])
                eta = parts @ here[0] if len(z) == 1 else np.einsum("rd,rdn->rn", parts, here)
                yield _Call(
                    packed, nodes, width, here, eta.reshape(*packed.block.fixed.shape, self.n_nodes)
                )

    def log_probabilities(self, coefficients: np.ndarray, z: np.ndarray = _NO_NODES) -> np.ndarray:
        """Each piece's log-probability at each node."""
        if self.n_nodes == 1:
            return self.gradient(coefficients, None, z)[0]
        log = np.empty((self.n_pieces, z.shape[2]))
        for call in self._calls(coefficients, z):
            arguments = call.eta, call.packed.block
            call.store(log, forward.run(forward.log_probabilities, self.structure, *arguments))
        return log

    def gradient(
        self, coefficients: np.ndarray, weights: np.ndarray | None, z: np.ndarray = _NO_NODES
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log-probabilities, and the gradient of their sum with weights [piece, node]."""
        log, gradient = np.empty((self.n_pieces, z.shape[2])), np.zeros(self.n_columns)
        for call in self._calls(coefficients, z):
            arguments = call.eta, call.packed.block, call.weights(weights)
            if self._one_kernel:
                still = np.zeros((self.plan.n_directions, *call.eta.shape))
                values, slope = forward.run(forward.curvature, self.structure, *arguments, still)[0]
            else:
                values, slope = forward.run(forward.gradient, self.structure, *arguments)
            call.store(log, values)
            gradient += call.pull_back(slope[None], self.dimension)[:, 0]
        return log, gradient

    def curvature(
        self,
        coefficients: np.ndarray,
        weights: np.ndarray | None,
        z: np.ndarray = _NO_NODES,
        *,
        scores: bool = False,
    ) -> Derivatives:
        """As `gradient`, with the Hessian, and if asked each piece's own gradient."""
        n, size = self.n_columns, self.plan.n_directions
        log = np.empty((self.n_pieces, z.shape[2]))
        own = np.zeros((*log.shape, n) if scores else (0, 0, n))
        gradient, hessian = np.zeros(n), np.zeros((n, n))
        packed = None
        for call in self._calls(coefficients, z):
            if call.packed is not packed:
                packed = call.packed
                dense = packed.design if isinstance(packed.design, np.ndarray) else None
                used = np.unique(packed.design.indices if dense is None else dense.nonzero()[1])
                columns = (packed.design[:, used].toarray() if dense is None else dense[:, used]).T
            arguments = call.eta, packed.block, call.weights(weights)
            for first in range(0, max(len(used), 1), size):
                chunk = used[first : first + size]
                directions = np.zeros((size, columns.shape[1], self.n_nodes))
                factor = call.z[:, self.dimension[chunk]].transpose(1, 0, 2)
                np.multiply(
                    columns[first : first + size, :, None], factor, directions[: len(chunk)]
                )
                directions = directions.reshape(size, *call.eta.shape)
                (values, slope), (slopes, bends) = forward.run(
                    forward.curvature, self.structure, *arguments, directions
                )
                hessian[:, chunk] += call.pull_back(bends, self.dimension)[:, : len(chunk)]
                if scores:
                    slopes = slopes[: len(chunk), : len(packed.pieces), : call.width]
                    own[packed.pieces[:, None], call.nodes, chunk] = slopes.transpose(1, 0, 2)
            call.store(log, values)
            gradient += call.pull_back(slope[None], self.dimension)[:, 0]
        return Derivatives(log, gradient, (hessian + hessian.T) / 2, own)
