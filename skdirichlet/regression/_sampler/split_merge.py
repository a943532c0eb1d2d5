"""Split one cluster or merge two, so that the cluster count moves by more than lone groups.

A split draws a share u and a gap, and puts the two values at `old + (1 - u) gap` and `old - u gap`.
That keeps their weighted mean, so the likelihood hardly changes (Richardson and Green 1997). Each
member then picks a side with odds u L1 : (1 - u) L2. A merge is the reverse, between clusters
chosen for being near, with u drawn from Beta(n1, n2). The Metropolis ratio is tested in three
factors, cheapest first (Christen and Fox 2005): priors and proposals, the guide's likelihood, and
what depends on the sides, which is the guide's error and the discount.
"""

from __future__ import annotations

import math

import numpy as np

from skdirichlet._numerics.compile import ZERO, as_index, inlined
from skdirichlet._numerics.stream import accept, gamma, normal, uniform
from skdirichlet._numerics.vector_math import exp, log
from skdirichlet.regression._sampler.loglik_tables import score_values
from skdirichlet.regression._sampler.restaurant import Room, link_members, list_members, locate
from skdirichlet.regression._sampler.state import group_loglik

_FIRST, _SECOND, _MERGED = 0, 1, 2
_NEAR = 0.3  # a squared distance, in units of the base measure's covariance


@inlined
def _place(
    room: Room, first: int, second: int, split: bool, information: np.ndarray
) -> tuple[float, float]:
    """Put the two sides' values and the merged one in the scratch.

    Returns u, and the log of their part and u's in a split's ratio.
    """
    point, values, stream, q = room.point, room.scratch.values, room.stream, len(room.guide.terms)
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
        factor * room.peak * room.opening[fewer] * fewer / (fewer + 1)
    )


@inlined
def _weigh_partners(room: Room, first: int, second: int) -> float:
    """How readily each cluster is offered to merge with `first`, whose value is in the scratch.

    The weights go in `numbers[3]`; `second` may be a side that is yet to be split off.
    """
    point, values, weights, q = (
        room.point,
        room.scratch.values,
        room.scratch.numbers[3],
        len(room.guide.terms),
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
def _weigh_sides(room: Room, size: int, share: float) -> float:
    """The log of the guide's part in a split's ratio, summed over the listed members' choices.

    Leaves each one's gain from either side, and its chance of the first, in `numbers[:3]`.
    """
    scratch, padded = room.scratch, (size + 7) & -8
    ones, twos, stay = scratch.numbers[0], scratch.numbers[1], scratch.numbers[2]
    for m in range(size):
        score_values(room.guide, scratch.indices[0, m], scratch.values, stay, as_index(3))
        ones[m], twos[m] = stay[_FIRST] - stay[_MERGED], stay[_SECOND] - stay[_MERGED]
    log_ratio = 0.0
    for m in range(padded):
        one, two = ones[m], twos[m]
        weaker = exp(-abs(one - two))
        part = share * (1.0 if one > two else weaker)
        total = part + (1.0 - share) * (weaker if one > two else 1.0)
        stay[m] = part / total
        log_ratio += (one if one > two else two) + log(total) if m < size else 0.0
    return log_ratio


@inlined
def _survives_deal(room: Room, size: int, second: int, split: bool) -> bool:
    """Settle the members' sides and test the last factor. On success the cache is up to date."""
    scratch, cache, discount = room.scratch, room.cache, room.discount
    members, sides, numbers = scratch.indices[0], scratch.indices[1], scratch.numbers
    n_second, log_ratio, sign = 0, 0.0, 1.0 if split else -1.0
    for m in range(size):
        sides[m] = (
            uniform(room.stream) >= numbers[2, m]
            if split
            else room.point.labels[members[m]] == second
        )
        n_second += sides[m]
    if n_second == 0 or n_second == size:
        return False
    if discount:
        log_ratio -= math.lgamma(1.0 - discount) + math.lgamma(size - discount) - math.lgamma(size)
        for part in (n_second, size - n_second):
            log_ratio += math.lgamma(part - discount) - math.lgamma(part)
    log_ratio, loglik, q = sign * log_ratio, numbers[2], as_index(len(room.guide.terms))
    n_checked = 0 if room.likelihood.exact else size
    for m in range(n_checked):
        g, k = members[m], sides[m] if split else _MERGED
        loglik[m] = group_loglik(room.rows, room.likelihood, cache, g, scratch.values, k, q)
        log_ratio += loglik[m] - cache.loglik[g] - sign * numbers[sides[m], m]
    if not accept(room.stream, log_ratio):
        return False
    for m in range(n_checked):
        cache.loglik[members[m]] = loglik[m]
    return True


@inlined
def _commit(room: Room, first: int, second: int, split: bool) -> None:
    point, values, indices = room.point, room.scratch.values, room.scratch.indices
    atoms, labels, sizes = point.atoms, point.labels, point.sizes
    size, last = sizes[first] + sizes[second], point.n_clusters[0] - 1
    sizes[first] = sizes[second] = 0
    indices[2, first] = indices[2, second] = -1
    for m in range(size):
        g, k = indices[0, m], second if split and indices[1, m] else first
        labels[g], sizes[k] = k, sizes[k] + 1
        indices[3, g], indices[2, k] = indices[2, k], g
    for a in range(len(room.guide.terms)):
        atoms[a, first] = values[a, _FIRST if split else _MERGED]
        atoms[a, second] = values[a, _SECOND] if split else atoms[a, last]
    point.n_clusters[0] += 1 if split else -1
    if not split:  # the last cluster fills the gap
        for m in range(list_members(indices, last, ZERO)):
            labels[indices[0, m]] = second
        sizes[second], indices[2, second] = sizes[last], indices[2, last]
        sizes[last], indices[2, last] = 0, -1


@inlined
def split_merge(room: Room, n_attempts: int) -> None:
    """Leaves the law of the effects, given the rest, invariant."""
    guide, point, stream, indices = room.guide, room.point, room.stream, room.scratch.indices
    information = room.scratch.numbers[4]  # of an average group, by term
    for a in range(len(guide.terms)):
        total = 0.0
        for g in range(len(point.labels)):
            total += guide.information[g, a, a]
        information[a] = total / len(point.labels)
    link_members(point.labels, indices)
    for _ in range(n_attempts):
        count, split = point.n_clusters[0], uniform(stream) < 0.5
        first, sign = int(uniform(stream) * count), 1.0 if split else -1.0
        if (point.sizes[first] if split else count) == 1:
            continue
        second, partners, total = count, room.scratch.numbers[3], 1.0
        if not split:
            for a in range(len(guide.terms)):
                room.scratch.values[a, _FIRST] = point.atoms[a, first]
            total = _weigh_partners(room, first, first)
            second = locate(partners, count, uniform(stream) * total)
            if second < 0:
                continue
        share, log_ratio = _place(room, first, second, split, information)
        if split:
            for a in range(len(guide.terms)):
                point.atoms[a, second] = room.scratch.values[a, _SECOND]
            total = _weigh_partners(room, first, second)
        if not accept(stream, sign * (log_ratio + math.log(partners[second] / total))):
            continue
        size = list_members(indices, second, list_members(indices, first, ZERO))
        guided = accept(stream, sign * _weigh_sides(room, size, share))
        if guided and _survives_deal(room, size, second, split):
            _commit(room, first, second, split)
