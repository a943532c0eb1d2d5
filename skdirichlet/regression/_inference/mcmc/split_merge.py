"""Split one cluster or merge two, so that the cluster count moves by more than lone groups."""

from __future__ import annotations

import math

import numpy as np

from skdirichlet._numerics.compile import ZERO, as_index, inlined
from skdirichlet._numerics.stream import accept, gamma, normal, uniform
from skdirichlet._numerics.vector_math import exp, log
from skdirichlet.regression._inference.mcmc.restaurant import (
    Assignment,
    group_loglik,
    link_members,
    list_members,
    locate,
)
from skdirichlet.regression._likelihood.tables import score_values

_FIRST, _SECOND, _MERGED = 0, 1, 2
_NEAR = 0.3  # a squared distance, in units of the base measure's covariance


@inlined
def _place(
    assignment: Assignment, first: int, second: int, split: bool, information: np.ndarray
) -> tuple[float, float]:
    """Put the two sides' values and the merged one in the scratch.

    Returns u, and the log of their part and u's in a split's ratio.
    """
    point, values, stream, q = (
        assignment.point,
        assignment.scratch.values,
        assignment.stream,
        len(assignment.approximation.terms),
    )
    atoms, precision = point.atoms, point.precision
    size = point.sizes[first] + point.sizes[second]
    spread = 0.3 * math.log(size) + 0.5
    if split:
        odds = math.exp(spread * normal(stream))
    else:
        odds = gamma(stream, 1.0 * point.sizes[first]) / gamma(stream, 1.0 * point.sizes[second])
    share = odds / (1.0 + odds)
    log_ratio, factor = 0.5 * (math.log(odds) / spread) ** 2, spread * math.sqrt(2 * math.pi)
    # The members' likelihood changes by about u (1 - u) gap^2 information sqrt(size).
    resistance = math.exp(-3.0 * uniform(stream)) * share * (1.0 - share) * math.sqrt(size)
    for a in range(q):
        sd = 1.0 / math.sqrt(0.5 * precision[a, a] + resistance * information[a])
        gap = sd * normal(stream) if split else atoms[a, first] - atoms[a, second]
        merged = atoms[a, first] - (0.0 if split else (1.0 - share) * gap)
        values[a, _FIRST], values[a, _SECOND] = merged + (1.0 - share) * gap, merged - share * gap
        values[a, _MERGED] = merged
        log_ratio, factor = log_ratio + 0.5 * (gap / sd) ** 2, factor * sd
    for side in range(3):
        for a in range(q):
            for b in range(q):
                square = precision[a, b] * values[a, side] * values[b, side]
                log_ratio += 0.5 * square if side == _MERGED else -0.5 * square
    fewer = point.n_clusters[0] - (not split)
    return share, log_ratio + math.log(
        factor * assignment.peak * assignment.new_cluster[fewer] * fewer / (fewer + 1)
    )


@inlined
def _partner_weights(assignment: Assignment, first: int, second: int) -> float:
    """How readily each cluster is offered to merge with `first`, whose value is in the scratch.

    The weights go in the scratch too; `second` may be a side that is yet to be split off.
    """
    point, values, weights, q = (
        assignment.point,
        assignment.scratch.values,
        assignment.scratch.weights,
        len(assignment.approximation.terms),
    )
    atoms, precision, count, total = point.atoms, point.precision, point.n_clusters[0], 0.0
    for k in range((count + 8) & -8):
        square = _NEAR
        for a in range(q):
            for b in range(q):
                square += (
                    precision[a, b]
                    * (atoms[a, k] - values[a, _FIRST])
                    * (atoms[b, k] - values[b, _FIRST])
                )
        weights[k] = (
            1.0 / (square * square) if (k != first) & ((k < count) | (k == second)) else 0.0
        )
        total += weights[k]
    return total


@inlined
def _side_log_ratio(assignment: Assignment, size: int, share: float) -> float:
    """The log of the approximation's part in a split's ratio, summed over the members' sides.

    Leaves each one's `gains`, and its chance of the first side in `weights`.
    """
    scratch, padded = assignment.scratch, (size + 7) & -8
    ones, twos, scores = scratch.gains[_FIRST], scratch.gains[_SECOND], scratch.scores
    for m in range(size):
        score_values(
            assignment.approximation, scratch.members[m], scratch.values, scores, as_index(3)
        )
        ones[m], twos[m] = scores[_FIRST] - scores[_MERGED], scores[_SECOND] - scores[_MERGED]
    log_ratio = 0.0
    for m in range(padded):
        one, two = ones[m], twos[m]
        weaker = exp(-abs(one - two))
        part = share * (1.0 if one > two else weaker)
        total = part + (1.0 - share) * (weaker if one > two else 1.0)
        scratch.weights[m] = part / total
        log_ratio += (one if one > two else two) + log(total) if m < size else 0.0
    return log_ratio


@inlined
def _survives_allocation(assignment: Assignment, size: int, second: int, split: bool) -> bool:
    """Settle the members' sides and test the last factor. On success the cache is up to date."""
    scratch, cache, discount = assignment.scratch, assignment.cache, assignment.discount
    members, sides = scratch.members, scratch.sides
    n_second, log_ratio, sign = 0, 0.0, 1.0 if split else -1.0
    for m in range(size):
        sides[m] = (
            uniform(assignment.stream) >= scratch.weights[m]
            if split
            else assignment.point.labels[members[m]] == second
        )
        n_second += sides[m]
    if n_second == 0 or n_second == size:
        return False
    if discount:
        log_ratio -= math.lgamma(1.0 - discount) + math.lgamma(size - discount) - math.lgamma(size)
        for part in (n_second, size - n_second):
            log_ratio += math.lgamma(part - discount) - math.lgamma(part)
    log_ratio, loglik = sign * log_ratio, scratch.loglik
    n_checked = 0 if assignment.likelihood.exact else size
    for m in range(n_checked):
        g, k = members[m], sides[m] if split else _MERGED
        loglik[m] = group_loglik(assignment, g, scratch.values, k)
        log_ratio += loglik[m] - cache.loglik[g] - sign * scratch.gains[sides[m], m]
    if not accept(assignment.stream, log_ratio):
        return False
    for m in range(n_checked):
        cache.loglik[members[m]] = loglik[m]
    return True


@inlined
def _commit(assignment: Assignment, first: int, second: int, split: bool) -> None:
    point, values, scratch = assignment.point, assignment.scratch.values, assignment.scratch
    heads = scratch.first_member
    atoms, labels, sizes = point.atoms, point.labels, point.sizes
    size, last = sizes[first] + sizes[second], point.n_clusters[0] - 1
    sizes[first] = sizes[second] = 0
    heads[first] = heads[second] = -1
    for m in range(size):
        g, k = scratch.members[m], second if split and scratch.sides[m] else first
        labels[g], sizes[k] = k, sizes[k] + 1
        scratch.next_member[g], heads[k] = heads[k], g
    for a in range(len(assignment.approximation.terms)):
        atoms[a, first] = values[a, _FIRST if split else _MERGED]
        atoms[a, second] = values[a, _SECOND] if split else atoms[a, last]
    point.n_clusters[0] += 1 if split else -1
    if not split:  # the last cluster fills the gap
        for m in range(list_members(scratch, last, ZERO)):
            labels[scratch.members[m]] = second
        sizes[second], heads[second] = sizes[last], heads[last]
        sizes[last], heads[last] = 0, -1


@inlined
def split_merge(assignment: Assignment, n_attempts: int) -> None:
    """Reversible jumps between one cluster and two (Richardson and Green 1997).

    Target: the distribution of the effects, given the rest.
    Proposal: with K clusters, split one chosen at random, whose value is c. Draw a share u with
    density r(u) and a gap d with density s(d), and put the sides at c1 = c + (1 - u) d and
    c2 = c - u d. That keeps their weighted mean, and has a Jacobian of 1. Each member joins the
    first with chance u H(c1) / M, where H is its approximation and M = u H(c1) + (1 - u) H(c2). A
    merge picks a cluster at random, a near partner with chance w, and u from Beta(n1, n2).
    Ratio, of a split (a merge has its reciprocal): A B C, where

        A = V(K + 1) G0(c1) G0(c2) K w / (V(K) G0(c) (K + 1) u (1 - u) r(u) s(d)),
        B = the product over members of M / H(c),
        C = R(n1) R(n2) / (R(n1 + n2) Gamma(1 - discount)), times the product over members of
            L(own side) H(c) / (L(c) H(own side)).

    V is the urn's, G0 the base density, L a member's likelihood, and R(n) is Gamma(n - discount) /
    Gamma(n). The beta density cancels the rest of the urn and of the members' chances. The three
    factors are tested in turn, cheapest first (Christen and Fox 2005).
    """
    approximation, point, stream, scratch = (
        assignment.approximation,
        assignment.point,
        assignment.stream,
        assignment.scratch,
    )
    information = scratch.information
    for a in range(len(approximation.terms)):
        total = 0.0
        for g in range(len(point.labels)):
            total += approximation.information[g, a, a]
        information[a] = total / len(point.labels)
    link_members(point.labels, scratch)
    for _ in range(n_attempts):
        count, split = point.n_clusters[0], uniform(stream) < 0.5
        first, sign = int(uniform(stream) * count), 1.0 if split else -1.0
        if (point.sizes[first] if split else count) == 1:
            continue
        second, partners, total = count, assignment.scratch.weights, 1.0
        if not split:
            for a in range(len(approximation.terms)):
                assignment.scratch.values[a, _FIRST] = point.atoms[a, first]
            total = _partner_weights(assignment, first, first)
            second = locate(partners, count, uniform(stream) * total)
            if second < 0:
                continue
        share, log_ratio = _place(assignment, first, second, split, information)
        if split:
            for a in range(len(approximation.terms)):
                point.atoms[a, second] = assignment.scratch.values[a, _SECOND]
            total = _partner_weights(assignment, first, second)
        if not accept(stream, sign * (log_ratio + math.log(partners[second] / total))):
            continue
        size = list_members(scratch, second, list_members(scratch, first, ZERO))
        is_promising = accept(stream, sign * _side_log_ratio(assignment, size, share))
        if is_promising and _survives_allocation(assignment, size, second, split):
            _commit(assignment, first, second, split)
