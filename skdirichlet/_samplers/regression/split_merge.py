"""Split one cluster or merge two, so that the cluster count moves by more than lone groups.

A split draws a share u and a gap, and puts the two values at `old + (1 - u) gap` and `old - u gap`.
That keeps their weighted mean, so the likelihood hardly changes (Richardson and Green 1997). Each
member then picks a side with odds u L1 : (1 - u) L2. A merge is the reverse, with u drawn from
Beta(n1, n2). The Metropolis ratio is tested in three factors, cheapest first (Christen and Fox
2005): priors and proposals, the surrogate likelihood, and the surrogate's error.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from skdirichlet._compile import kernel
from skdirichlet._model.regression.families import Likelihood
from skdirichlet._model.regression.model import Rows
from skdirichlet._model.regression.surrogate import Sites, site_score
from skdirichlet._samplers.regression.seating import root_determinant
from skdirichlet._samplers.regression.state import Cache, Point, group_loglik
from skdirichlet._stream import Stream, accept, gamma, normal, uniform

_FIRST, _SECOND, _MERGED = 0, 1, 2


class _Offer(NamedTuple):
    """Scratch for one proposal."""

    values: np.ndarray  # (term, 3): the first side, the second, and the two merged
    members: np.ndarray
    sides: np.ndarray  # of each member, in the split state
    loglik: np.ndarray  # of each member, in the proposed state
    information: np.ndarray  # of an average group, by term


@kernel
def _place(
    point: Point, offer: _Offer, first: int, second: int, split: bool, stream: Stream
) -> tuple[float, float]:
    """Fill `offer.values`. Returns u, and the log of the values' and u's part in a split's ratio."""
    atoms, values, precision = point.atoms, offer.values, point.precision
    size = point.sizes[first] + point.sizes[second]
    spread = 0.6 * math.log(size) + 0.5
    if split:
        odds = math.exp(spread * normal(stream))
    else:
        odds = gamma(stream, 1.0 * point.sizes[first]) / gamma(stream, 1.0 * point.sizes[second])
    share = odds / (1.0 + odds)
    log_ratio = 0.5 * (math.log(odds) / spread) ** 2 + math.log(spread * math.sqrt(2 * math.pi))
    # The members' likelihood changes by about u (1 - u) gap^2 information sqrt(size).
    resistance = GAP * share * (1.0 - share) * math.sqrt(size)
    for a in range(len(atoms)):
        sd = 1.0 / math.sqrt(0.5 * precision[a, a] + resistance * offer.information[a])
        gap = sd * normal(stream) if split else atoms[a, first] - atoms[a, second]
        merged = atoms[a, first] - (0.0 if split else (1.0 - share) * gap)
        values[a, _FIRST], values[a, _SECOND] = merged + (1.0 - share) * gap, merged - share * gap
        values[a, _MERGED] = merged
        log_ratio += 0.5 * (gap / sd) ** 2 + math.log(sd)
    for side in range(3):
        for a in range(len(atoms)):
            for b in range(len(atoms)):
                square = precision[a, b] * values[a, side] * values[b, side]
                log_ratio += 0.5 * square if side == _MERGED else -0.5 * square
    return share, log_ratio


GAP = 0.25


@kernel
def _deal(
    sites: Sites,
    point: Point,
    offer: _Offer,
    first: int,
    second: int,
    share: float,
    discount: float,
    stream: Stream,
) -> float:
    """List the members with their sides, drawn if `second` is empty.

    Returns the log of the surrogate likelihood's and the discount's part in a split's ratio.
    """
    labels, split = point.labels, point.sizes[second] == 0
    size = 0
    for g in range(len(labels)):
        offer.members[size] = g
        size += (labels[g] == first) | (labels[g] == second)
    log_ratio, product, n_second = 0.0, 1.0, 0
    for m in range(size):
        g = offer.members[m]
        one, two = site_score(sites, g, offer.values, 0), site_score(sites, g, offer.values, 1)
        weaker = math.exp(-abs(one - two))
        stay = share * (1.0 if one > two else weaker)
        total = stay + (1.0 - share) * (weaker if one > two else 1.0)
        log_ratio += max(one, two) - site_score(sites, g, offer.values, 2)
        product *= total
        if product < 1e-200:
            log_ratio, product = log_ratio + math.log(product), 1.0
        offer.sides[m] = uniform(stream) * total >= stay if split else labels[g] == second
        n_second += offer.sides[m]
    if n_second == 0 or n_second == size:
        return -math.inf
    if discount:
        log_ratio -= math.lgamma(1.0 - discount) + math.lgamma(size - discount) - math.lgamma(size)
        for part in (n_second, size - n_second):
            log_ratio += math.lgamma(part - discount) - math.lgamma(part)
    return log_ratio + math.log(product)


@kernel
def _surrogate_error(
    rows: Rows,
    likelihood: Likelihood,
    sites: Sites,
    cache: Cache,
    offer: _Offer,
    size: int,
    split: bool,
) -> float:
    """How much more the offer raises the log-likelihood than the surrogate said."""
    error = 0.0
    for m in range(size):
        g, side = offer.members[m], offer.sides[m]
        old, new = (_MERGED, side) if split else (side, _MERGED)
        offer.loglik[m] = group_loglik(rows, likelihood, cache, g, offer.values, new)
        error += offer.loglik[m] - cache.loglik[g]
        error -= site_score(sites, g, offer.values, new) - site_score(sites, g, offer.values, old)
    return error


@kernel
def _commit(point: Point, offer: _Offer, first: int, second: int, split: bool) -> None:
    atoms, labels, sizes = point.atoms, point.labels, point.sizes
    size = sizes[first] + sizes[second]
    sizes[first] = sizes[second] = 0
    for m in range(size):
        k = second if split and offer.sides[m] else first
        labels[offer.members[m]] = k
        sizes[k] += 1
    last = point.n_clusters[0] - 1
    for a in range(len(atoms)):
        atoms[a, first] = offer.values[a, _FIRST if split else _MERGED]
        atoms[a, second] = offer.values[a, _SECOND] if split else atoms[a, last]
    point.n_clusters[0] += 1 if split else -1
    if not split:  # the last cluster fills the gap
        sizes[second] = sizes[last]
        sizes[last] = 0
        for g in range(len(labels)):
            labels[g] = second if labels[g] == last else labels[g]


@kernel
def split_merge(
    rows: Rows,
    likelihood: Likelihood,
    sites: Sites,
    point: Point,
    cache: Cache,
    opening: np.ndarray,
    discount: float,
    n_attempts: int,
    stream: Stream,
) -> None:
    """Leaves the law of the effects, given the rest, invariant."""
    n_groups, q = sites.pull.shape
    members, sides = np.empty(n_groups + 1, np.intp), np.empty(n_groups, np.intp)
    offer = _Offer(np.empty((q, 3)), members, sides, np.empty(n_groups), np.empty(q))
    for a in range(q):
        offer.information[a] = 0.0
        for g in range(n_groups):
            offer.information[a] += sites.information[g, a, a] / n_groups
    base = root_determinant(point.precision)
    for _ in range(n_attempts):
        count, split = point.n_clusters[0], uniform(stream) < 0.5
        first = int(uniform(stream) * count)
        if (point.sizes[first] if split else count) == 1:
            continue
        second = count if split else (first + 1 + int(uniform(stream) * (count - 1))) % count
        fewer, sign = (count, 1.0) if split else (count - 1, -1.0)
        share, log_ratio = _place(point, offer, first, second, split, stream)
        log_ratio += math.log(base * opening[fewer] / (fewer + 1))
        if not accept(stream, sign * log_ratio):
            continue
        log_ratio = _deal(sites, point, offer, first, second, share, discount, stream)
        if not accept(stream, sign * log_ratio):
            continue
        if not likelihood.exact:
            size = point.sizes[first] + point.sizes[second]
            error = _surrogate_error(rows, likelihood, sites, cache, offer, size, split)
            if not accept(stream, error):
                continue
            for m in range(size):
                cache.loglik[members[m]] = offer.loglik[m]
        _commit(point, offer, first, second, split)
