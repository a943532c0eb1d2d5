"""The approximate posterior of the coefficients and cluster values together, given the partition.

Its precision is arrow-shaped, since clusters meet only through the coefficients, so it factors in
time linear in their number. Vectors are laid out as `State.position` is.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import ZERO, lean_kernel
from skdirichlet._numerics.triangular import cholesky, solve_lower, solve_upper
from skdirichlet.regression._inference.mcmc.state import Point
from skdirichlet.regression._likelihood.quadratic import Quadratic
from skdirichlet.regression._model.model import Prior


class BlockCholesky(NamedTuple):
    """The Cholesky factor L of the precision, with the clusters eliminated first."""

    clusters: np.ndarray  # (cluster, term, term)
    coupling: np.ndarray  # (cluster, term, coefficient)
    coef: np.ndarray  # (1, coefficient, coefficient)


def blank_cholesky(quadratic: Quadratic, count: int) -> BlockCholesky:
    """Space for the factor with `count` clusters."""
    _, q, p = quadratic.cross.shape
    return BlockCholesky(np.empty((count, q, q)), np.empty((count, q, p)), np.empty((1, p, p)))


def factor(quadratic: Quadratic, scale: float, prior: Prior, point: Point) -> BlockCholesky:
    """Factor the prior precision plus `scale` times the quadratic's."""
    root = blank_cholesky(quadratic, point.n_clusters[0])
    fill_cholesky(quadratic, scale, prior.coef_precision, point, root)
    return root


@lean_kernel
def fill_cholesky(
    quadratic: Quadratic,
    scale: float,
    coef_precision: np.ndarray,
    point: Point,
    root: BlockCholesky,
) -> None:
    """What `factor` does, into a blank."""
    (own, coupling, rest), (count, q, p) = root, root.coupling.shape
    for k in range(count):
        for a in range(q):
            for b in range(q):
                own[k, a, b] = point.precision_weights[k] * point.precision[a, b]
            for j in range(p):
                coupling[k, a, j] = 0.0
    for g in range(len(point.labels)):
        k = point.labels[g]
        for a in range(q):
            for b in range(a + 1):
                own[k, a, b] += scale * quadratic.information[g, a, b]
            for j in range(p):
                coupling[k, a, j] += scale * quadratic.cross[g, a, j]
    for i in range(p):
        for j in range(p):
            rest[0, i, j] = scale * quadratic.gram[i, j] + coef_precision[i, j]
    for k in range(count):
        cholesky(own, k, q)
        for a in range(q):
            for i in range(p):
                value = coupling[k, a, i]
                for b in range(a):
                    value -= own[k, a, b] * coupling[k, b, i]
                value = coupling[k, a, i] = value / own[k, a, a]
                for j in range(i + 1):
                    rest[0, i, j] -= value * coupling[k, a, j]
    cholesky(rest, ZERO, p)


@lean_kernel
def whiten(root: BlockCholesky, vector: np.ndarray) -> None:
    """v <- inverse(L) v: a gradient, in coordinates where the quadratic is standard normal."""
    count, q, p = root.coupling.shape
    for k in range(count):
        solve_lower(root.clusters, k, vector, p + q * k)
        for a in range(q):
            value = vector[p + q * k + a]
            for j in range(p):
                vector[j] -= root.coupling[k, a, j] * value
    solve_lower(root.coef, ZERO, vector, ZERO)


@lean_kernel
def colour(root: BlockCholesky, vector: np.ndarray) -> None:
    """v <- inverse(L') v: a step in those coordinates, taken back to the model's."""
    count, q, p = root.coupling.shape
    solve_upper(root.coef, ZERO, vector, ZERO)
    for k in range(count):
        for a in range(q):
            shift = 0.0
            for j in range(p):
                shift += root.coupling[k, a, j] * vector[j]
            vector[p + q * k + a] -= shift
        solve_upper(root.clusters, k, vector, p + q * k)


@lean_kernel
def fill_mean(
    prior: Prior,
    quadratic: Quadratic,
    scale: float,
    labels: np.ndarray,
    root: BlockCholesky,
    out: np.ndarray,
) -> None:
    """L' times the approximate posterior's mean."""
    _, q, p = root.coupling.shape
    for j in range(len(out)):
        out[j] = 0.0
    for i in range(p):
        out[i] = scale * quadratic.coef_linear[i]
        for j in range(p):
            out[i] += prior.coef_precision[i, j] * prior.coef_mean[j]
    for g in range(len(labels)):
        for a in range(q):
            out[p + q * labels[g] + a] += scale * quadratic.linear[g, a]
    whiten(root, out)
