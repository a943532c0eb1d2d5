"""Change the shape of the law with the labels summed out.

Overlapping clusters hardly know their members, yet the members pin the clusters: given the labels,
the smoothness of n groups moves in steps of 1 / sqrt(n). Without them, any law of about the right
mean and variance fits, so these moves keep both and take long steps in the rest.

The sum is exact. Put the groups in a random order, and hold fixed the first member of each cluster,
its anchor. Give cluster k a weight w ~ Gamma(size - discount). Every other group then joins one of
the clusters anchored before it, on its own, with odds w times its likelihood there.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import ZERO, inlined, lean_kernel
from skdirichlet._numerics.stream import Stream, accept, gamma, normal, stream_of, uniform
from skdirichlet._numerics.triangular import cholesky, invert, solve_lower
from skdirichlet._numerics.vector_math import exp, log
from skdirichlet.regression._model.model import Model
from skdirichlet.regression._model.surrogate import Surrogate
from skdirichlet.regression._sampler.smooth.variances import MOST_LOG_ODDS
from skdirichlet.regression._sampler.state import Point, State

_FEWEST_MOVES, _MOST_MOVES, _MOVES_TIMES_GROUPS = 10, 30, 2000
_LEAST_OWN = 1e-12  # W[0, 0]; below it, an own part is lost to rounding in the whole effect
_RIDGE = 1e-10  # a share of a group's information that keeps it invertible


class _Groups(NamedTuple):
    """In the random order, each is a normal estimate of its whole effect."""

    estimate: np.ndarray  # (term, group)
    variance: np.ndarray  # (term, term, group)
    anchors: np.ndarray  # by cluster, rising


class _Shape(NamedTuple):
    """A law of the effects, and what it implies for each group."""

    weights: np.ndarray
    centres: np.ndarray  # (term, cluster)
    own: np.ndarray  # W
    log_odds: np.ndarray  # of length 1
    odds: np.ndarray  # (cluster, group): of joining, from the anchor on


class _Prior(NamedTuple):
    df: float
    scale_root: np.ndarray  # a square root of the inverse-Wishart scale
    a: float  # the beta shapes; NaN if the smoothness is fixed
    b: float
    discount: float


class _Scratch(NamedTuple):
    lower: np.ndarray  # (term, term, group): the Cholesky factor of variance + W; 1 / its diagonal
    residual: np.ndarray  # (term, group)
    total: np.ndarray  # by group
    stack: np.ndarray  # (1, term, term)
    vector: np.ndarray  # by term


class _Space(NamedTuple):
    """All that one step works in, for one cluster count."""

    groups: _Groups
    shapes: tuple[_Shape, _Shape]
    prior: _Prior
    scratch: _Scratch
    order: np.ndarray
    labels: np.ndarray  # in that order
    inverse_information: np.ndarray  # (group, term, term) under a Gaussian family, and else empty


def marginal_law_step(model: Model, state: State, rng: np.random.Generator) -> None:
    """A Gaussian family has its own parts integrated out, and leaves them stale.

    Any other holds each group's whole effect.
    """
    space, scale = _space_for(model, state), state.likelihood(model).scale
    state.log_odds = _step(
        state.point, state.own, state.log_odds, state.surrogate, scale, space, stream_of(rng)
    )


def _space_for(model: Model, state: State) -> _Space:
    """Kept from sweep to sweep. The cluster counts share whatever is as long as the groups."""
    spaces, (q, n), count = state.spaces, state.own.shape, state.n_clusters
    if count in spaces:
        return spaces[count]
    if not spaces or count > len(next(iter(spaces.values())).shapes[0].odds):
        spaces.clear()
        odds, inverse = np.empty((2, min(2 * count + 8, n), n)), np.empty((0, q, q))
        if model.family.is_gaussian:
            information = state.surrogate.information
            ridge = _RIDGE * (q > 1) * np.trace(information, axis1=1, axis2=2)
            inverse = np.linalg.inv(information + ridge[:, None, None] * np.eye(q))
        a, b = model.law.shapes or (np.nan, np.nan)
        empty, lower = np.empty(0), np.empty((q, q, n))
        space = _Space(
            _Groups(np.empty((q, n)), np.zeros((q, q, n)), empty),
            (
                _Shape(empty, empty, empty, empty, odds[0]),
                _Shape(empty, empty, empty, empty, odds[1]),
            ),
            _Prior(model.prior.effect_df, model.scale_root, a, b, model.law.urn.discount),
            _Scratch(lower, np.empty((q, n)), np.empty(n), np.empty((1, q, q)), np.empty(q)),
            np.empty(n, np.intp),
            np.empty(n, np.intp),
            inverse,
        )
    else:
        space = next(iter(spaces.values()))
    now, offer = (
        _Shape(np.empty(count), np.empty((q, count)), np.empty((q, q)), np.empty(1), shape.odds)
        for shape in space.shapes
    )
    groups = space.groups._replace(anchors=np.empty(count, np.intp))
    spaces[count] = space._replace(groups=groups, shapes=(now, offer))
    return spaces[count]


@lean_kernel
def _step(
    point: Point,
    own: np.ndarray,
    log_odds: float,
    surrogate: Surrogate,
    scale: float,
    space: _Space,
    stream: Stream,
) -> float:
    """Lay the state out in the space, move, and write it back. Returns the new t."""
    (q, n), order, now, stack = own.shape, space.order, space.shapes[0], space.scratch.stack
    invert(stack, point.precision, math.exp(log_odds), now.own)
    if not now.own[0, 0] >= _LEAST_OWN:
        return log_odds
    for i in range(n):  # Fisher and Yates's shuffle
        j = int(uniform(stream) * (i + 1))
        order[i] = order[j]
        order[j] = i
    count, now.log_odds[0] = 0, log_odds
    for i in range(n):
        k = point.labels[order[i]]
        _estimate(point, own, surrogate, scale, space, i)
        if point.sizes[k]:  # cleared at the anchor, and counted afresh below
            space.groups.anchors[count] = i
            now.weights[count] = gamma(stream, point.sizes[k] - space.prior.discount) + 1e-300
            for a in range(q):
                now.centres[a, count] = point.atoms[a, k]
            point.sizes[k], count = 0, count + 1
    end = space.shapes[_move(space, stream)]
    for i in range(n):
        g, k = order[i], space.labels[i]
        for a in range(q):
            own[a, g] += point.atoms[a, point.labels[g]] - end.centres[a, k]
        point.labels[g] = k
        point.sizes[k] += 1
    for a in range(q):
        for k in range(count):
            point.atoms[a, k] = end.centres[a, k]
    invert(stack, end.own, math.exp(end.log_odds[0]), point.precision)
    return end.log_odds[0]


@inlined
def _estimate(
    point: Point, own: np.ndarray, surrogate: Surrogate, scale: float, space: _Space, i: int
) -> None:
    """Of the group in place i: by least squares under a Gaussian family, and else its effect."""
    (estimate, variance, _), inverse, g = space.groups, space.inverse_information, space.order[i]
    for a in range(len(own)):
        estimate[a, i] = 0.0 if len(inverse) else point.atoms[a, point.labels[g]] + own[a, g]
    for b in range(len(own) if len(inverse) else 0):
        pull = surrogate.pull[g, b]
        for j in range(len(point.coef)):
            pull -= surrogate.cross[g, b, j] * point.coef[j]
        for a in range(len(own)):
            estimate[a, i] += inverse[g, a, b] * pull
            variance[a, b, i] = inverse[g, a, b] / scale


@lean_kernel
def _log_likelihood(groups: _Groups, shape: _Shape, scratch: _Scratch) -> float:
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
            entry, variance, own, pivot = (
                lower[a, b],
                groups.variance[a, b],
                shape.own[a, b],
                lower[b, b],
            )
            for g in range(n):
                entry[g] = variance[g] + own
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
def _log_volume(own: np.ndarray, stack: np.ndarray) -> float:
    """Leave W's Cholesky factor in `stack`, and return log det W; NaN unless W is valid."""
    q = len(own)
    for a in range(q):
        for b in range(q):
            stack[0, a, b] = own[a, b]
    volume = cholesky(stack, ZERO, q)
    for a in range(q):
        if not stack[0, a, a] ** 2 > 1e-13 * own[a, a] > 0.0:
            return math.nan
    return 2.0 * math.log(volume) if own[0, 0] >= _LEAST_OWN else math.nan


@inlined
def _square(columns: np.ndarray, scratch: _Scratch) -> float:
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
def _log_prior(shape: _Shape, prior: _Prior, volume: float, scratch: _Scratch) -> float:
    """The density in log weights, centres, W and t, given what `_log_volume` gave and left."""
    (q, count), t = shape.centres.shape, shape.log_odds[0]
    log_s = -math.log1p(math.exp(-t))
    total = 0.5 * q * (prior.df * log_s + count * t) - 0.5 * (prior.df + q + 1 + count) * volume
    total -= 0.5 * math.exp(log_s) * _square(prior.scale_root, scratch)
    total -= 0.5 * math.exp(t) * _square(shape.centres, scratch)
    if prior.a > 0.0:
        total += (prior.a + prior.b) * log_s - prior.b * t
    for weight in shape.weights:
        total += (1.0 - prior.discount) * math.log(weight) - weight
    return total if abs(t) < MOST_LOG_ODDS else math.nan


@inlined
def _mean(shape: _Shape, a: int) -> float:
    total = weighted = 0.0
    for k in range(len(shape.weights)):
        total += shape.weights[k]
        weighted += shape.weights[k] * shape.centres[a, k]
    return weighted / total


@inlined
def _propose(now: _Shape, offer: _Shape, means: np.ndarray, stream: Stream) -> tuple[float, float]:
    """Fill all of `offer` but t. Returns the log Jacobian, and the log growth of the centres."""
    (q, count), kind = now.centres.shape, uniform(stream)
    step = normal(stream) * math.exp(-2.5 * uniform(stream) ** 2)
    # Clusters that appear early are the large ones.
    chosen = min(int(-2.5 * math.log(1.0 - uniform(stream))), count - 1)
    growth, widening, total = step if kind < 0.35 else 0.0, 0.0, 0.0
    for k in range(count):
        offer.weights[k] = now.weights[k]
    for k in range(count):
        total += now.weights[k]
    shrink = 1.0
    if 0.35 <= kind < 0.65:
        offer.weights[chosen] *= math.exp(1.5 * step)
        shrink = total / (total + offer.weights[chosen] - now.weights[chosen])
    elif kind >= 0.9:
        widening = 0.3 * step
    for k in range(count):
        offer.weights[k] *= shrink
    for a in range(q):
        for k in range(count):
            offer.centres[a, k] = now.centres[a, k] * math.exp(growth)
        if 0.65 <= kind < 0.9:
            variance = now.own[a, a]
            for k in range(count):
                variance += now.weights[k] / total * (now.centres[a, k] - _mean(now, a)) ** 2
            offer.centres[a, chosen] += 0.5 * step * normal(stream) * math.sqrt(variance)
        means[a] = _mean(now, a)
        shift = means[a] - _mean(offer, a)
        for k in range(count):
            offer.centres[a, k] += shift
    for a in range(q):
        for b in range(q):
            change = 0.0
            for k in range(count):
                old = (now.centres[a, k] - means[a]) * (now.centres[b, k] - means[b])
                new = (offer.centres[a, k] - means[a]) * (offer.centres[b, k] - means[b])
                change += (offer.weights[k] * new - now.weights[k] * old) / total
            offer.own[a, b] = now.own[a, b] * math.exp(widening) - change
    return growth * q * (count - 1) + 0.5 * widening * q * (q + 1), growth


@lean_kernel
def _move(space: _Space, stream: Stream) -> int:
    """Move from the first shape, draw the labels, and say in which of the two the chain ends.

    Target: the law of the weights, centres, W and t, given the anchors and the rest.
    Proposal: with a symmetric e, either spread the centres by exp(e), or multiply one weight by
    exp(e) and keep their sum, or shift one centre. Then shift all the centres and change W so that
    the mixture keeps its mean and covariance. Or else, multiply W by exp(e). Unless it is fixed, t
    moves so that det C grows as the centres did.
    Ratio: the target's, times exp(e q (K - 1)) for a spread of K centres with q terms, and
    exp(e q (q + 1) / 2) for a change of W alone. The other maps keep volume.
    """
    groups, shapes, prior, scratch, _, labels, _ = space
    at, height, volume = 0, 0.0, 0.0
    n_moves = min(max(_MOVES_TIMES_GROUPS // len(labels), _FEWEST_MOVES), _MOST_MOVES)
    for move in range(n_moves + 1):
        now, offer = shapes[at], shapes[1 - at if move else at]
        log_jacobian, growth = _propose(now, offer, scratch.vector, stream) if move else (0.0, 0.0)
        offered_volume = _log_volume(offer.own, scratch.stack)
        offer.log_odds[0] = now.log_odds[0]
        if move and prior.a > 0.0:
            offer.log_odds[0] += (offered_volume - volume) / len(now.own) - 2.0 * growth
        offered = _log_prior(offer, prior, offered_volume, scratch)
        if move and not offered > -math.inf:
            continue
        offered += _log_likelihood(groups, offer, scratch)
        if not move or accept(stream, offered + log_jacobian - height):
            at, height, volume = 1 - at if move else at, offered, offered_volume
    odds, count = shapes[at].odds, 0
    for g in range(len(labels)):
        if count < len(groups.anchors) and groups.anchors[count] == g:
            labels[g], count = count, count + 1
            continue
        total = 0.0
        for k in range(count):
            total += odds[k, g]
        total, chosen = total * uniform(stream), 0
        for k in range(count - 1):
            total -= odds[k, g]
            chosen += total >= 0.0
        labels[g] = chosen
    return at
