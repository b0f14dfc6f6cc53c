"""A plain forward pass, dense quadrature and a Laplace approximation, apart from capmark."""

import itertools

import numpy as np
import pandas as pd
from scipy import optimize
from scipy.special import expit, logsumexp

K = 5


def events(frame):
    return np.array([[int(code) for code in history] for history in frame["ch"]])


def cjs(frame, survival, capture):
    """Each row's log-probability, from logits that broadcast to [..., row, interval]."""
    seen = events(frame) > 0
    phi, p, _ = np.broadcast_arrays(expit(survival), expit(capture), seen[:, 1:])
    alive, dead = np.ones(phi.shape[:-1]), np.zeros(phi.shape[:-1])
    for t in range(seen.shape[1] - 1):
        marked, now = seen[:, : t + 1].any(axis=1), seen[:, t + 1]
        dead = np.where(marked, (dead + alive * (1 - phi[..., t])) * ~now, dead)
        alive = np.where(
            marked, alive * phi[..., t] * np.where(now, p[..., t], 1 - p[..., t]), alive
        )
    return np.log(np.maximum(alive + dead, 1e-300))


def grid(covariance, order):
    """Nodes [node, effect] and log weights for a normal vector, on a full product grid."""
    variances, axes = np.linalg.eigh(np.atleast_2d(covariance))
    x, w = np.polynomial.hermite_e.hermegauss(order)
    index = np.indices((order,) * len(axes)).reshape(len(axes), -1).T
    nodes = x[index] * np.sqrt(np.maximum(variances, 0)) @ axes.T
    return nodes, np.log(w / w.sum())[index].sum(axis=1)


def posteriors(frame, cluster, covariance, log_probability, order=24):
    """For each cluster: its label, the nodes, and the log of prior times likelihood at each.

    `covariance` is a matrix, or a function of the cluster's rows. `log_probability` takes those
    rows and the nodes, and gives [node, row].
    """
    for label, rows in frame.groupby(cluster):
        u, log = grid(covariance(rows) if callable(covariance) else covariance, order)
        yield label, u, log + log_probability(rows, u).sum(axis=-1)


def integral(*arguments, **options):
    return sum(logsumexp(log) for *_, log in posteriors(*arguments, **options))


def hessian(function, x, h=1e-3):
    steps, found = h * np.eye(len(x)), np.zeros((len(x), len(x)))
    for i, j in itertools.combinations_with_replacement(range(len(x)), 2):
        a, b = steps[i], steps[j]
        corners = function(x + a + b) - function(x + a - b)
        corners += function(x - a - b) - function(x - a + b)
        found[i, j] = found[j, i] = corners / (4 * h * h)
    return found


def laplace(loglike, covariance):
    """The approximate log integral, the mode of the effects, and their covariance there."""
    precision = np.linalg.inv(covariance)

    def cost(b):
        return b @ precision @ b / 2 - loglike(b)

    mode = optimize.minimize(cost, np.zeros(len(precision)), method="BFGS", tol=1e-6).x
    curvature = hessian(cost, mode)
    value = -cost(mode) - np.linalg.slogdet(curvature @ covariance)[1] / 2
    return value, mode, np.linalg.inv(curvature)


def draw(rng, first, survival, capture, n_occasions=K):
    """Histories as text, from logits that broadcast to [animal, interval]."""
    shape = (len(first), n_occasions - 1)
    marked = np.arange(n_occasions - 1) >= first[:, None]
    alive = np.cumprod((rng.random(shape) < expit(survival)) | ~marked, axis=1) * marked
    seen = np.hstack([np.zeros((len(first), 1)), alive * (rng.random(shape) < expit(capture))])
    seen[np.arange(len(first)), first] = 1
    return ["".join(map(str, row)) for row in seen.astype(int)]


def pairs(n, sd=1.2, corr=0.5, seed=0, n_occasions=K):
    """Pairs marked together, whose capture logits are bivariate normal."""
    rng = np.random.default_rng(seed)
    u = rng.multivariate_normal([0, 0], sd**2 * np.array([[1, corr], [corr, 1]]), n).reshape(-1, 1)
    first = np.repeat(rng.integers(0, 2, n), 2)
    columns = {"sex": ["F", "M"] * n, "pair": np.repeat([f"p{k:04}" for k in range(n)], 2)}
    return pd.DataFrame({"ch": draw(rng, first, 2.0, 0.3 + u, n_occasions), **columns})


def families(seed=1):
    """Families of one to three, in colonies of two families, with a slot and a mass each."""
    rng, sizes = np.random.default_rng(seed), np.tile([1, 2, 3, 1, 2, 2], 2)
    family = np.repeat(np.arange(len(sizes)), sizes)
    slot = np.concatenate([rng.permutation(3)[:size] for size in sizes])
    return pd.DataFrame(
        {
            "ch": draw(rng, rng.integers(0, 3, len(family)), 1.5, 0.3),
            "family": [f"f{k:02}" for k in family],
            "colony": [f"c{k // 2}" for k in family],
            "slot": np.array(list("abc"))[slot],
            "mass": rng.choice([-1.0, 0.5, 2.0], len(family)),
        }
    )
