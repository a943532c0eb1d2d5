"""The posterior density of a continuous distribution, with the groups' labels summed out.

The sum is exact. Put the groups in a random order, and hold fixed the first member of each cluster,
its anchor. Give cluster k a weight w ~ Gamma(size - discount). Every other group then joins one of
the clusters anchored before it, on its own, with odds w times its likelihood there.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import ZERO, inlined, lean_kernel
from skdirichlet._numerics.triangular import cholesky, invert, solve_lower
from skdirichlet._numerics.vector_math import exp, log
from skdirichlet.regression._inference.mcmc.covariance import log_scale_prior
from skdirichlet.regression._model.covariance import CovariancePrior
from skdirichlet.regression._model.effects import MOST_LOG_ODDS

LEAST_WITHIN = 1e-12  # W[0, 0]; below it, a deviation is lost to rounding in the whole effect


class Groups(NamedTuple):
    """In the random order, each is a normal estimate of its whole effect."""

    estimate: np.ndarray  # (term, group)
    variance: np.ndarray  # (term, term, group)
    anchors: np.ndarray  # by cluster, rising


class Shape(NamedTuple):
    """A distribution of the effects, and what it implies for each group."""

    weights: np.ndarray
    centres: np.ndarray  # (term, cluster)
    within: np.ndarray  # W
    log_odds: np.ndarray  # of length 1
    odds: np.ndarray  # (cluster, group): of joining, from the anchor on


class ShapePrior(NamedTuple):
    covariance: CovariancePrior
    a: float  # the beta shapes; NaN if the smoothness is fixed
    b: float
    discount: float


class ShapeScratch(NamedTuple):
    lower: np.ndarray  # (term, term, group): the Cholesky factor of variance + W; 1 / its diagonal
    residual: np.ndarray  # (term, group)
    total: np.ndarray  # by group
    stack: np.ndarray  # (4, term, term)
    vector: np.ndarray  # by term


@lean_kernel
def summed_loglik(groups: Groups, shape: Shape, scratch: ShapeScratch) -> float:
    """With the labels summed out. Fills `shape.odds`. The loops over groups run in vectors."""
    (q, n), lower, residual, total = (
        groups.estimate.shape,
        scratch.lower,
        scratch.residual,
        scratch.total,
    )
    result = 0.0
    for b in range(q):
        for a in range(b, q):
            entry, variance, within, pivot = (
                lower[a, b],
                groups.variance[a, b],
                shape.within[a, b],
                lower[b, b],
            )
            for g in range(n):
                entry[g] = variance[g] + within
            for c in range(b):
                left, right = lower[a, c], lower[b, c]
                for g in range(n):
                    entry[g] -= left[g] * right[g]
            if a == b:
                for g in range(n):
                    entry[g] = 1.0 / math.sqrt(entry[g])
                    result += log(entry[g])
            else:
                for g in range(n):
                    entry[g] *= pivot[g]
    for g in range(n):
        total[g] = 1e-300
    for k in range(len(groups.anchors)):
        anchor, odds = np.uintp(groups.anchors[k]), shape.odds[k]
        for a in range(q):
            line, estimate, centre, pivot = (
                residual[a],
                groups.estimate[a],
                shape.centres[a, k],
                lower[a, a],
            )
            for g in range(anchor, np.uintp(n)):
                line[g] = estimate[g] - centre
            for b in range(a):
                entry, earlier = lower[a, b], residual[b]
                for g in range(anchor, np.uintp(n)):
                    line[g] -= entry[g] * earlier[g]
            for g in range(anchor, np.uintp(n)):
                line[g] *= pivot[g]
                odds[g] = (odds[g] if a else 0.0) - 0.5 * line[g] * line[g]
        result += odds[anchor]
        weight = shape.weights[k]
        for g in range(anchor, np.uintp(n)):
            odds[g] = weight * exp(odds[g])
            total[g] += odds[g]
    for anchor in groups.anchors:
        total[anchor] = 1.0
    for g in range(n):
        result += log(total[g])
    return result


@inlined
def log_volume(within: np.ndarray, stack: np.ndarray) -> float:
    """Leave W's Cholesky factor in `stack`, and return log det W; NaN unless W is valid."""
    q = len(within)
    for a in range(q):
        for b in range(q):
            stack[0, a, b] = within[a, b]
    volume = cholesky(stack, ZERO, q)
    for a in range(q):
        if not stack[0, a, a] ** 2 > 1e-13 * within[a, a] > 0.0:
            return math.nan
    return 2.0 * math.log(volume) if within[0, 0] >= LEAST_WITHIN else math.nan


@inlined
def _square(columns: np.ndarray, scratch: ShapeScratch) -> float:
    """The sum of c' inverse(W) c over the columns, given W's factor in the scratch."""
    total = 0.0
    for k in range(columns.shape[1]):
        for a in range(len(columns)):
            scratch.vector[a] = columns[a, k]
        solve_lower(scratch.stack, ZERO, scratch.vector, ZERO)
        for a in range(len(columns)):
            total += scratch.vector[a] ** 2
    return total


@inlined
def log_prior(shape: Shape, prior: ShapePrior, volume: float, scratch: ShapeScratch) -> float:
    """The density in log weights, centres, W and t, given what `log_volume` gave and left."""
    (q, count), t = shape.centres.shape, shape.log_odds[0]
    log_s = -math.log1p(math.exp(-t))
    total = 0.5 * (count * (q * t - volume) - math.exp(t) * _square(shape.centres, scratch))
    invert(scratch.stack, shape.within, 1.0, scratch.stack[2])
    total += log_scale_prior(prior.covariance, scratch.stack[2], -log_s, scratch.stack)
    if prior.a > 0.0:
        total += (prior.a + prior.b) * log_s - prior.b * t
    for weight in shape.weights:
        total += (1.0 - prior.discount) * math.log(weight) - weight
    return total if abs(t) < MOST_LOG_ODDS else math.nan
