"""Integrate one cluster's likelihood over its effect, on a randomly shifted lattice.

The lattice is stretched over the approximate posterior with very heavy tails (Student, 2 df). The
shift makes each integral unbiased and independent of the others, so their product is unbiased too.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import ZERO, inlined, lean_kernel
from skdirichlet._numerics.stream import Stream, uniform
from skdirichlet._numerics.triangular import cholesky, solve_lower, solve_upper
from skdirichlet._numerics.vector_math import exp, greater, log
from skdirichlet.regression._likelihood.quadratic import Sites
from skdirichlet.regression._model.rows import (
    Likelihood,
    Rows,
    RowTerms,
    blank_terms,
    evaluate_rows,
)

_WIDTH = 1.4  # of the Student nodes, in approximate posterior standard deviations


class Conditional(NamedTuple):
    """The model at one theta, where only the effects are unknown."""

    rows: Rows
    likelihood: Likelihood
    fixed: np.ndarray
    sites: Sites
    precision: np.ndarray
    log_peak: float  # the log density of the base measure at 0
    df: float  # of Student effects; 0 for normal ones

    @property
    def is_conjugate(self) -> bool:
        return self.likelihood.exact and not self.df


class Batch(NamedTuple):
    """Scratch for one row's likelihood at many values."""

    outcomes: np.ndarray
    work: RowTerms


def blank_batch(count: int) -> Batch:
    return Batch(np.empty(count), blank_terms(count))


class Quadrature(NamedTuple):
    """A lattice, and where its latest use left it."""

    nodes: np.ndarray  # (term, node), in the unit cube
    lower: (
        np.ndarray
    )  # (1, term, term): the Cholesky factor of the approximate posterior's precision
    mode: np.ndarray
    values: np.ndarray  # (term, node): the nodes, stretched over that posterior
    weights: np.ndarray
    squares: np.ndarray  # by node: b' precision b
    batch: Batch


def quadrature(nodes: np.ndarray, batch_size: int = 0) -> Quadrature:
    q, count = nodes.shape
    lower, mode, values = np.empty((1, q, q)), np.empty(q), np.empty((q, count))
    batch = blank_batch(max(count, batch_size))
    return Quadrature(nodes, lower, mode, values, np.empty(count), np.empty(count), batch)


@functools.cache
def lattice(n_terms: int, count: int = 0) -> np.ndarray:
    """A (term, node) Korobov lattice in the unit cube, the best by the usual P2 criterion."""
    count = count or min(8 * 4**n_terms, 1024)
    candidates = [
        np.outer([pow(base, a, count) for a in range(n_terms)], np.arange(count)) % count / count
        for base in range(1, count // 2, 2)
    ]
    return min(candidates, key=lambda u: np.prod(1 + 2 * np.pi**2 * (u * u - u + 1 / 6), 0).sum())


@inlined
def add_loglik(
    given: Conditional, g: int, values: np.ndarray, out: np.ndarray, batch: Batch
) -> None:
    """Add group g's log-likelihood at each of the first len(out) values to `out`."""
    rows, (outcomes, work), count = given.rows, batch, len(out)
    for i in range(rows.starts[g], rows.starts[g + 1]):
        y, weight, fixed = rows.y[i], rows.weight[i], given.fixed[i]
        for r in range(count):
            outcomes[r] = y
        for r in range(count):
            work.eta[r] = fixed
        for a in range(len(values)):
            z = rows.z[a, i]
            for r in range(count):
                work.eta[r] += z * values[a, r]
        evaluate_rows(given.likelihood, outcomes, count, work)
        for r in range(count):
            out[r] += weight * work.loglik[r]


@inlined
def approximate(given: Conditional, members: np.ndarray, rule: Quadrature) -> float:
    """Leave the members' approximate posterior in `lower` and `mode`; return its log integral."""
    lower, mode = rule.lower, rule.mode
    q, precision_weight, log_integral = len(mode), 1.0, 0.0
    for _ in range(3 if given.df else 1):
        for a in range(q):
            mode[a] = 0.0
            for b in range(q):
                lower[0, a, b] = precision_weight * given.precision[a, b]
            for g in members:
                mode[a] += given.sites.linear[g, a]
                for b in range(q):
                    lower[0, a, b] += given.sites.information[g, a, b]
        log_integral = given.log_peak + 0.5 * q * math.log(2 * math.pi)
        log_integral -= math.log(cholesky(lower, ZERO, q))
        solve_lower(lower, ZERO, mode, ZERO)
        for a in range(q):
            log_integral += 0.5 * mode[a] * mode[a]
        solve_upper(lower, ZERO, mode, ZERO)
        square = 0.0
        for a in range(q):
            for b in range(q):
                square += given.precision[a, b] * mode[a] * mode[b]
        precision_weight = (given.df + q) / (given.df + square + 0.5 * q)
    return log_integral


@inlined
def integrate_nodes(
    given: Conditional, members: np.ndarray, rule: Quadrature, stream: Stream
) -> float:
    """Fill `values` and `weights` (which sum to 1) from the posterior; return its log integral."""
    nodes, lower, mode, values, weights, squares, batch = rule
    q, count = nodes.shape
    constant = given.log_peak
    for r in range(count):
        weights[r] = squares[r] = 0.0
    for a in range(q - 1, -1, -1):
        shift, width = uniform(stream), _WIDTH / lower[0, a, a]
        constant += math.log(width)
        for r in range(count):
            u = nodes[a, r] + shift
            u = u - 1.0 if u >= 1.0 else u
            spread = 2.0 * u * (1.0 - u) + 1e-30
            values[a, r] = mode[a] + width * (2.0 * u - 1.0) / math.sqrt(spread)
            weights[r] -= 1.5 * log(spread)
        for b in range(a + 1, q):
            slope, centre = lower[0, b, a] / lower[0, a, a], mode[b]
            for r in range(count):
                values[a, r] -= slope * (values[b, r] - centre)
    for a in range(q):
        for b in range(q):
            entry = given.precision[a, b]
            for r in range(count):
                squares[r] += entry * values[a, r] * values[b, r]
    df = given.df
    for r in range(count):
        weights[r] -= 0.5 * ((df + q) * log(1.0 + squares[r] / df) if df else squares[r])
    for g in members:
        add_loglik(given, g, values, weights, batch)
    top, total = -math.inf, 0.0
    for r in range(count):
        top = greater(top, weights[r])
    for r in range(count):
        weights[r] = exp(weights[r] - top)
        total += weights[r]
    for r in range(count):
        weights[r] /= total
    return constant + top + math.log(total / count)


@lean_kernel
def _integrate(
    given: Conditional, labels: np.ndarray, members: np.ndarray, rule: Quadrature, stream: Stream
) -> tuple[float, float]:
    """For one partition, whose groups `members` lists cluster by cluster."""
    count = len(rule.weights)
    real, quadratic, start = 0.0, 0.0, 0
    for end in range(1, len(members) + 1):
        if end < len(members) and labels[members[end]] == labels[members[start]]:
            continue
        cluster, start = members[start:end], end
        quadratic += approximate(given, cluster, rule)
        if count:
            real += integrate_nodes(given, cluster, rule, stream)
    return real if count else quadratic, quadratic


def integrate(given: Conditional, partitions: np.ndarray, stream: Stream) -> np.ndarray:
    """Each partition's log-likelihood with its values integrated out, and then the quadratic's.

    Where the model is conjugate, both leave out the log-likelihood at zero effects.
    """
    q = len(given.precision)
    rule = quadrature(np.empty((q, 0)) if given.is_conjugate else lattice(q))
    pairs = zip(partitions, np.argsort(partitions, axis=1, kind="stable"), strict=True)
    return np.array([_integrate(given, *pair, rule, stream) for pair in pairs]).T
