"""Move groups between clusters, one at a time, on the observed likelihood."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import ZERO, as_index, inlined, lean_kernel
from skdirichlet._numerics.stream import Stream, accept, uniform
from skdirichlet._numerics.triangular import cholesky
from skdirichlet._numerics.vector_math import exp, greater
from skdirichlet.regression._inference.mcmc.state import Point, Scratch
from skdirichlet.regression._likelihood.evaluation import Cache
from skdirichlet.regression._likelihood.tables import Approximation, score_values
from skdirichlet.regression._model.rows import Likelihood, Rows, evaluate_rows

_WIDTH = 1.1  # of a new cluster's Student candidate, in approximate posterior standard deviations
_MOST_GAIN = 500.0
SPARE = 16  # columns of `atoms` past the number of groups, so that loops can run in whole vectors


class Assignment(NamedTuple):
    """All that a partition move reads and writes."""

    rows: Rows
    likelihood: Likelihood
    approximation: Approximation
    point: Point
    cache: Cache
    scratch: Scratch
    new_cluster: np.ndarray
    discount: float
    peak: float  # the root of the determinant of the base measure's precision
    stream: Stream


@inlined
def group_loglik(assignment: Assignment, g: int, values: np.ndarray, k: int) -> float:
    """Group g's log-likelihood if its effect were `values[:, k]`."""
    rows, fixed, work = assignment.rows, assignment.cache.fixed, assignment.cache.work
    start, count = np.uintp(rows.starts[g]), np.uintp(rows.starts[g + 1] - rows.starts[g])
    for i in range(count):
        eta = fixed[start + i]
        for a in range(len(assignment.approximation.terms)):
            eta += values[a, k] * rows.z[a, start + i]
        work.eta[i] = eta
    # Rounded up to whole vectors where the rows allow; the extra results are not read.
    padded = min((as_index(count) + 7) & -8, len(rows.y) - rows.starts[g])
    evaluate_rows(assignment.likelihood, rows.y[start:], padded, work)
    total = 0.0
    for i in range(count):
        total += rows.weight[start + i] * work.loglik[i]
    return total


@inlined
def offer_alone(assignment: Assignment, g: int, k: int, fresh: bool) -> tuple[float, float]:
    """A value for a cluster of group g alone: drawn into `atoms[:, k]` if `fresh`, else read there.

    The candidate is the approximate posterior with very heavy tails (Student, 2 df). Returns (e,
    f), such that the base density over the candidate's is f exp(e).
    """
    approximation, atoms, precision, stream = (
        assignment.approximation,
        assignment.point.atoms,
        assignment.point.precision,
        assignment.stream,
    )
    q, lower, centre = len(approximation.terms), assignment.scratch.lower, assignment.scratch.values
    for a in range(q):
        for b in range(a + 1):
            lower[0, a, b] = approximation.information[g, a, b] + precision[a, b]
    factor, exponent = assignment.peak / cholesky(lower, ZERO, as_index(q)), 0.0
    for a in range(q):
        rest = approximation.linear[g, a]
        for b in range(a):
            rest -= lower[0, a, b] * centre[b, 0]
        centre[a, 0] = rest / lower[0, a, a]
    for a in range(q - 1, -1, -1):
        rest = centre[a, 0]
        for b in range(a + 1, q):
            rest -= lower[0, b, a] * atoms[b, k]
        if fresh:
            u = uniform(stream)
            noise = _WIDTH * (2.0 * u - 1.0) / math.sqrt(2.0 * u * (1.0 - u) + 1e-30)
            atoms[a, k] = (rest + noise) / lower[0, a, a]
        else:
            noise = lower[0, a, a] * atoms[a, k] - rest
        spread = 2.0 + noise * noise / _WIDTH**2
        factor *= _WIDTH / math.sqrt(2 * math.pi) * spread * math.sqrt(spread)
        exponent -= 0.5 * precision[a, a] * atoms[a, k] * atoms[a, k]
        for b in range(a + 1, q):
            exponent -= precision[a, b] * atoms[a, k] * atoms[b, k]
    return exponent, factor


@inlined
def _fill_weights_from(
    scores: np.ndarray, level: float, mass: np.ndarray, weights: np.ndarray, count: int
) -> float:
    """Put mass exp(score - level) in the first `count` weights; return their sum.

    The exponent is capped, so that the sum is finite. With the present assign's score as the level,
    that touches only states whose own chance rounds to nothing.
    """
    total = 0.0
    for k in range(count):
        gain = scores[k] - level
        weights[k] = mass[k] * exp(gain if gain < _MOST_GAIN else _MOST_GAIN)
        total += weights[k]
    return total


@inlined
def fill_weights(scores: np.ndarray, mass: np.ndarray, weights: np.ndarray, count: int) -> float:
    """The same, from the highest score that has any mass."""
    top = -1e300
    for k in range(count):
        top = greater(top, scores[k] if mass[k] > 0.0 else -1e300)
    return _fill_weights_from(scores, top, mass, weights, count)


@inlined
def locate(weights: np.ndarray, count: int, target: float) -> int:
    """The entry in which the running sum of the weights passes `target`; -1 if it never does."""
    for k in range(count):
        target -= weights[k]
        if target < 0.0:
            return k
    return -1


@inlined
def survives_correction(assignment: Assignment, g: int, k: int, expected: float) -> bool:
    """Test a move of group g to `atoms[:, k]` that is reversible under the approximation.

    The Metropolis ratio is the change in log-likelihood less the `expected` one. On success the
    cache is brought up to date.
    """
    if assignment.likelihood.exact:
        return True
    cache, loglik = assignment.cache, group_loglik(assignment, g, assignment.point.atoms, k)
    if not accept(assignment.stream, loglik - cache.loglik[g] - expected):
        return False
    cache.loglik[g] = loglik
    return True


@inlined
def link_members(labels: np.ndarray, scratch: Scratch) -> None:
    """Make each cluster's groups a linked list."""
    first, following = scratch.first_member, scratch.next_member
    for k in range(len(first)):
        first[k] = -1
    for g in range(len(labels)):
        following[g], first[labels[g]] = first[labels[g]], g


@inlined
def list_members(scratch: Scratch, k: int, size: int) -> int:
    """Add cluster k's groups to the first `size` members; return their new number."""
    g = scratch.first_member[k]
    while g >= 0:
        scratch.members[size], g, size = g, scratch.next_member[g], size + 1
    return size


@inlined
def close_gaps(point: Point, renamed: np.ndarray, extent: int) -> None:
    """Renumber the occupied clusters among the first `extent` from 0."""
    count = 0
    for k in range(extent):
        size, point.sizes[k] = point.sizes[k], 0
        if size:
            renamed[k], point.sizes[count] = count, size
            for a in range(len(point.atoms)):
                point.atoms[a, count] = point.atoms[a, k]
            count += 1
    for g in range(len(point.labels)):
        point.labels[g] = renamed[point.labels[g]]
    point.n_clusters[0] = count


@lean_kernel
def _renumber(point: Point, old: int, new: int) -> None:
    """Make cluster `old` number `new`, and shift those in between by one."""
    atoms, sizes, labels, step = point.atoms, point.sizes, point.labels, 1 if new > old else -1
    if old == new:
        return
    for k in range(old, new, step):
        sizes[k], sizes[k + step] = sizes[k + step], sizes[k]
        for a in range(len(atoms)):
            atoms[a, k], atoms[a, k + step] = atoms[a, k + step], atoms[a, k]
    low, high = min(old, new), max(old, new)
    for g in range(len(labels)):
        k = labels[g]
        labels[g] = new if k == old else (k - step if low <= k <= high else k)


@inlined
def _rank(point: Point, k: int) -> int:
    """Where cluster k belongs among the ones before it, which are in order of their intercepts."""
    rank = k
    while rank and point.atoms[0, rank - 1] > point.atoms[0, k]:
        rank -= 1
    return rank


@inlined
def reassign(assignment: Assignment) -> None:
    """One pass of the restaurant sampler.

    Target: the distribution of the effects, given the rest.
    Proposal: each group's Gibbs move under the approximation, with one candidate for a new cluster
    (Neal 2000, algorithm 8). It touches none of the group's rows.
    Ratio: L(new) H(old) / (L(old) H(new)), for the group's likelihood L and its approximation H.

    A move between standing clusters is over-relaxed: with the clusters in order of their
    intercepts, the group goes from its own quantile u of the Gibbs distribution to 1 - u. Together
    with the overshoot of the Hamiltonian step, this carries a drift on where Gibbs steps would
    diffuse.
    """
    point, scratch, stream = assignment.point, assignment.scratch, assignment.stream
    labels, sizes, count = point.labels, point.sizes, point.n_clusters[0]
    scores, mass, weights = scratch.scores, scratch.mass, scratch.weights
    for k in range(count):
        _renumber(point, k, _rank(point, k))
    renumbered = True
    for g in range(len(labels)):
        old, padded = labels[g], (count + 8) & -8
        for k in range(padded if renumbered else 0):
            mass[k] = sizes[k] - assignment.discount if sizes[k] else 0.0
        alone = sizes[old] == 1
        own = old if alone else count
        exponent, factor = offer_alone(assignment, g, own, not alone)
        sizes[old] -= 1
        mass[old], mass[count] = sizes[old] - assignment.discount, 0.0
        mass[own] = assignment.new_cluster[count - alone] * factor
        score_values(assignment.approximation, g, point.atoms, scores, padded)
        scores[own] += exponent
        total = _fill_weights_from(scores, scores[old], mass, weights, padded)
        scores[own] -= exponent
        target, standing = uniform(stream) * total, total - weights[own]
        if not alone and target < standing:
            below = 0.0
            for k in range(old):
                below += weights[k]
            target = standing - below - weights[old] * target / standing
        new = locate(weights, padded, max(target, 0.0))
        if (
            new < 0
            or new == old
            or not survives_correction(assignment, g, new, scores[new] - scores[old])
        ):
            new = old
        labels[g] = new
        sizes[new] += 1
        mass[new], renumbered = sizes[new] - assignment.discount, new == count or alone
        if new == count:
            _renumber(point, count, _rank(point, count))
            count += 1
        elif alone and new != old:
            count -= 1
            _renumber(point, old, count)
    point.n_clusters[0] = count
