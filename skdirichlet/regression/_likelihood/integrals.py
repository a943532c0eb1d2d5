"""A group's likelihood at values of its effect, and its integral on a randomly shifted lattice.

The shift makes each integral unbiased and independent of the others, so their product is unbiased
too. The lattice is stretched over the approximate posterior by one of two maps. Student's quantiles
(2 df) serve however rough the approximation is. Where it is close, v in (-1, 1) goes to v + bend
v^5 / (1 - v^2). That is even in the middle, where the trapezoid rule converges fastest, and its
tails still bound the weights.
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
# The even map's half-width, over the root of the nodes along one axis: it balances the trapezoid
# rule's error against the mass that is left to the tails.
_REACH, _BEND = 1.6, 0.1
_BATCH = 512  # likelihoods in one call to the family, which then stay in the cache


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
    """Scratch for rows' likelihoods at many values."""

    outcomes: np.ndarray
    work: RowTerms


def blank_batch(count: int) -> Batch:
    return Batch(np.empty(count), blank_terms(count))


class Quadrature(NamedTuple):
    """A lattice, and where its latest use left it."""

    nodes: np.ndarray  # (term, node), in the unit cube
    reach: float  # the even part's half-width, in sds; 0 for Student's quantiles
    shifts: np.ndarray  # by term
    lower: np.ndarray  # (1, term, term): of the approximate posterior's precision
    mode: np.ndarray
    values: np.ndarray  # (term, node): the nodes, stretched over that posterior
    weights: np.ndarray
    volumes: np.ndarray
    batch: Batch


def quadrature(nodes: np.ndarray, batch_size: int = 0, is_even: bool = False) -> Quadrature:
    q, count = nodes.shape
    (shifts, mode), (weights, volumes) = np.empty((2, q)), np.empty((2, count))
    reach, batch = (
        is_even * _REACH * count ** (0.5 / q),
        blank_batch(max(count, batch_size, _BATCH)),
    )
    lower, values = np.empty((1, q, q)), np.empty((q, count))
    return Quadrature(nodes, reach, shifts, lower, mode, values, weights, volumes, batch)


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
    """Add group g's log-likelihood at each of the first len(out) values, many rows to a call."""
    rows, (outcomes, work) = given.rows, batch
    count, first, end = np.uintp(len(out)), rows.starts[g], rows.starts[g + 1]
    while first < end:
        last, at = min(end, first + len(outcomes) // len(out)), np.uintp(0)
        for i in range(first, last):
            y, fixed, z = rows.y[i], given.fixed[i], rows.z[0, i]
            for r in range(count):
                outcomes[at + r], work.eta[at + r] = y, fixed + z * values[0, r]
            for a in range(1, len(values)):
                z = rows.z[a, i]
                for r in range(count):
                    work.eta[at + r] += z * values[a, r]
            at += count
        evaluate_rows(given.likelihood, outcomes, (last - first) * len(out), work)
        at = np.uintp(0)
        for i in range(first, last):
            weight = rows.weight[i]
            for r in range(count):
                out[r] += weight * work.loglik[at + r]
            at += count
        first = last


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
def integrate_nodes(given: Conditional, members: np.ndarray, rule: Quadrature) -> float:
    """Fill `values` and `weights` about what `approximate` left; return the log integral."""
    nodes, reach, shifts, lower, mode, values, weights, volumes, batch = rule
    (q, count), df = nodes.shape, given.df
    for r in range(count):
        weights[r], volumes[r] = 0.0, 1.0 / count
    for a in range(q - 1, -1, -1):
        shift, width, centre = shifts[a], (reach if reach else _WIDTH) / lower[0, a, a], mode[a]
        for r in range(count):
            u = nodes[a, r] + shift
            u = u - 1.0 if u >= 1.0 else u
            v, far = 2.0 * u - 1.0, 1.0 / (4.0 * u * (1.0 - u) + 1e-15)
            bend = _BEND * (v * v) * (v * v) * far
            stretch, slope = 1.0 + bend, 1.0 + bend * (5.0 + 2.0 * v * v * far)
            if not reach:
                stretch = math.sqrt(2.0 * far)
                slope = stretch * far
            values[a, r] = centre + width * v * stretch
            volumes[r] *= 2.0 * width * slope
        for b in range(a + 1, q):
            slope, centre = lower[0, b, a] / lower[0, a, a], mode[b]
            for r in range(count):
                values[a, r] -= slope * (values[b, r] - centre)
    for a in range(q):
        for b in range(q):
            entry = 0.5 * given.precision[a, b]
            for r in range(count):
                weights[r] -= entry * values[a, r] * values[b, r]
    for r in range(count if df else 0):
        weights[r] = -0.5 * (df + q) * log(1.0 - 2.0 * weights[r] / df)
    for g in members:
        add_loglik(given, g, values, weights, batch)
    top, total = -math.inf, 0.0
    for r in range(count):
        top = greater(top, weights[r])
    for r in range(count):
        weights[r] = volumes[r] * exp(weights[r] - top)
        total += weights[r]
    return given.log_peak + top + math.log(total)


@inlined
def shift_afresh(rule: Quadrature, stream: Stream) -> None:
    for a in range(len(rule.shifts)):
        rule.shifts[a] = uniform(stream)


@inlined
def pick_node(rule: Quadrature, uniform: float) -> int:
    """One of the nodes that were last integrated over, by its weight."""
    weights, total, passed, pick = rule.weights, 0.0, 0.0, 0
    for r in range(len(weights)):
        total += weights[r]
    for r in range(len(weights) - 1):
        passed += weights[r]
        pick += passed <= uniform * total
    return pick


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
            shift_afresh(rule, stream)
            real += integrate_nodes(given, cluster, rule)
    return real if count else quadratic, quadratic


def tabulate(given: Conditional, groups: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """The log-likelihood of each group at each point of a (1, point) grid."""
    table = np.zeros((len(groups), grid.shape[1]))
    _fill_table(given, groups, grid, table, blank_batch(max(grid.shape[1], _BATCH)))
    return table


@lean_kernel
def _fill_table(
    given: Conditional, groups: np.ndarray, grid: np.ndarray, table: np.ndarray, batch: Batch
) -> None:
    for at in range(len(groups)):
        add_loglik(given, groups[at], grid, table[at], batch)


def integrate(given: Conditional, partitions: np.ndarray, stream: Stream) -> np.ndarray:
    """Each partition's log-likelihood with its values integrated out, and then the quadratic's.

    Where the model is conjugate, both leave out the log-likelihood at zero effects.
    """
    q = len(given.precision)
    rule = quadrature(np.empty((q, 0)) if given.is_conjugate else lattice(q))
    pairs = zip(partitions, np.argsort(partitions, axis=1, kind="stable"), strict=True)
    return np.array([_integrate(given, *pair, rule, stream) for pair in pairs]).T
