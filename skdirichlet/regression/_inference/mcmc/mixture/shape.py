"""Change the shape of the distribution with the labels summed out.

Overlapping clusters hardly know their members, yet the members pin the clusters: given the labels,
the smoothness of n groups moves in steps of 1 / sqrt(n). Without them, any distribution of about
the right mean and variance fits, so these moves keep both and take long steps in the rest.
"""

from __future__ import annotations

import math
from typing import NamedTuple, cast

import numpy as np

from skdirichlet._numerics.compile import inlined, lean_kernel
from skdirichlet._numerics.stream import Stream, accept, gamma, normal, stream_of, uniform
from skdirichlet._numerics.triangular import invert
from skdirichlet.regression._inference.mcmc.covariance import n_free
from skdirichlet.regression._inference.mcmc.mixture.summed_labels import (
    LEAST_WITHIN,
    Groups,
    Shape,
    ShapePrior,
    ShapeScratch,
    log_prior,
    log_volume,
    summed_loglik,
)
from skdirichlet.regression._inference.mcmc.state import Point, State
from skdirichlet.regression._likelihood.quadratic import Quadratic, is_exact
from skdirichlet.regression._model.covariance import CovariancePrior
from skdirichlet.regression._model.model import Model

_FEWEST_MOVES, _MOST_MOVES, _MOVES_TIMES_GROUPS = 10, 30, 2000
_MOVES_TIMES_CLUSTERS = 400
_NUDGE, _LEAP = 0.3, 3.0  # in log W. It can leap where it is lost in the groups' own noise
_RIDGE = 1e-10  # a share of a group's information that keeps it invertible


class _Space(NamedTuple):
    """All that one step works in, for one cluster count."""

    groups: Groups
    shapes: tuple[Shape, Shape]
    prior: ShapePrior
    scratch: ShapeScratch
    order: np.ndarray
    labels: np.ndarray  # in that order
    inverse_information: np.ndarray  # (group, term, term) under a Gaussian family, and else empty


def shape_step(model: Model, state: State, rng: np.random.Generator) -> None:
    """A Gaussian family has its deviations integrated out, and leaves them stale.

    Any other holds each group's whole effect.
    """
    space, scale = _space_for(model, state), state.likelihood(model).scale
    state.log_odds = _step(
        state.point, state.deviations, state.log_odds, state.quadratic, scale, space, stream_of(rng)
    )


def _space_for(model: Model, state: State) -> _Space:
    """Kept from sweep to sweep. The cluster counts share whatever is as long as the groups."""
    spaces, (q, n), count = (
        cast(dict[int, _Space], state.spaces),
        state.deviations.shape,
        state.n_clusters,
    )
    if count in spaces:
        return spaces[count]
    if not spaces or count > len(next(iter(spaces.values())).shapes[0].odds):
        spaces.clear()
        odds, inverse = np.empty((2, min(2 * count + 8, n), n)), np.empty((0, q, q))
        if is_exact(model):
            information = state.quadratic.information
            traces = np.trace(information, axis1=1, axis2=2)
            ridge = _RIDGE * np.where(traces > 0, (q > 1) * traces, 1.0)
            inverse = np.linalg.inv(information + ridge[:, None, None] * np.eye(q))
        a, b = model.effects.shapes or (np.nan, np.nan)
        empty, lower = np.empty(0), np.empty((q, q, n))
        space = _Space(
            Groups(np.empty((q, n)), np.zeros((q, q, n)), empty),
            (
                Shape(empty, empty, empty, empty, odds[0]),
                Shape(empty, empty, empty, empty, odds[1]),
            ),
            ShapePrior(model.covariance_prior, a, b, model.urn.discount),
            ShapeScratch(lower, np.empty((q, n)), np.empty(n), np.empty((4, q, q)), np.empty(q)),
            np.empty(n, np.intp),
            np.empty(n, np.intp),
            inverse,
        )
    else:
        space = next(iter(spaces.values()))
    now, offer = (
        Shape(np.empty(count), np.empty((q, count)), np.empty((q, q)), np.empty(1), shape.odds)
        for shape in space.shapes
    )
    groups = space.groups._replace(anchors=np.empty(count, np.intp))
    spaces[count] = space._replace(groups=groups, shapes=(now, offer))
    return spaces[count]


@lean_kernel
def _step(
    point: Point,
    within: np.ndarray,
    log_odds: float,
    quadratic: Quadratic,
    scale: float,
    space: _Space,
    stream: Stream,
) -> float:
    """Lay the state out in the space, move, and write it back. Returns the new t."""
    (q, n), order, now, stack = within.shape, space.order, space.shapes[0], space.scratch.stack
    invert(stack, point.precision, math.exp(log_odds), now.within)
    if not now.within[0, 0] >= LEAST_WITHIN:
        return log_odds
    for i in range(n):  # Fisher and Yates's shuffle
        j = int(uniform(stream) * (i + 1))
        order[i] = order[j]
        order[j] = i
    count, now.log_odds[0] = 0, log_odds
    for i in range(n):
        k = point.labels[order[i]]
        _estimate(point, within, quadratic, scale, space, i)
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
            within[a, g] += point.atoms[a, point.labels[g]] - end.centres[a, k]
        point.labels[g] = k
        point.sizes[k] += 1
    for a in range(q):
        for k in range(count):
            point.atoms[a, k] = end.centres[a, k]
    invert(stack, end.within, math.exp(end.log_odds[0]), point.precision)
    return end.log_odds[0]


@inlined
def _estimate(
    point: Point, within: np.ndarray, quadratic: Quadratic, scale: float, space: _Space, i: int
) -> None:
    """Of the group in place i: by least squares under a Gaussian family, and else its effect."""
    (estimate, variance, _), inverse, g = space.groups, space.inverse_information, space.order[i]
    for a in range(len(within)):
        estimate[a, i] = 0.0 if len(inverse) else point.atoms[a, point.labels[g]] + within[a, g]
    for b in range(len(within) if len(inverse) else 0):
        linear = quadratic.linear[g, b]
        for j in range(len(point.coef)):
            linear -= quadratic.cross[g, b, j] * point.coef[j]
        for a in range(len(within)):
            estimate[a, i] += inverse[g, a, b] * linear
            variance[a, b, i] = inverse[g, a, b] / scale


@inlined
def _mean(shape: Shape, a: int) -> float:
    total = weighted = 0.0
    for k in range(len(shape.weights)):
        total += shape.weights[k]
        weighted += shape.weights[k] * shape.centres[a, k]
    return weighted / total


@inlined
def _propose(
    now: Shape, offer: Shape, prior: CovariancePrior, means: np.ndarray, leap: float, stream: Stream
) -> tuple[float, float]:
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
        widening = (_NUDGE if kind < 0.93 else leap) * step
    for k in range(count):
        offer.weights[k] *= shrink
    for a in range(q):
        for k in range(count):
            offer.centres[a, k] = now.centres[a, k] * math.exp(growth)
        if 0.65 <= kind < 0.9:
            variance = now.within[a, a]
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
            offer.within[a, b] = now.within[a, b] * math.exp(widening) - change * prior.linked[a, b]
    return growth * q * (count - 1) + widening * n_free(prior), growth


@lean_kernel
def _move(space: _Space, stream: Stream) -> int:
    """Move from the first shape, draw the labels, and say in which of the two the chain ends.

    Target: the distribution of the weights, centres, W and t, given the anchors and the rest.
    Proposal: with a symmetric e, either spread the centres by exp(e), or multiply one weight by
    exp(e) and keep their sum, or shift one centre. Then shift all the centres and change W so that
    the mixture keeps its mean and covariance. Or else, multiply W by exp(e). Unless it is fixed, t
    moves so that det C grows as the centres did.
    Ratio: the target's, times exp(e q (K - 1)) for a spread of K centres with q terms, and
    exp(e m) for a change of W alone, with m free entries. The other maps keep volume.
    """
    groups, shapes, prior, scratch, _, labels, noises = space
    at, height, volume, leap = 0, 0.0, 0.0, _LEAP if len(noises) else _NUDGE
    n_moves = min(
        max(_MOVES_TIMES_GROUPS // len(labels), _FEWEST_MOVES),
        _MOST_MOVES // min(len(scratch.vector), 3),
    )
    n_moves = min(n_moves, max(_MOVES_TIMES_CLUSTERS // len(groups.anchors), 2))
    for move in range(n_moves + 1):
        now, offer = shapes[at], shapes[1 - at if move else at]
        log_jacobian = growth = 0.0
        if move:
            log_jacobian, growth = _propose(
                now, offer, prior.covariance, scratch.vector, leap, stream
            )
        offered_volume = log_volume(offer.within, scratch.stack)
        offer.log_odds[0] = now.log_odds[0]
        if move and prior.a > 0.0:
            offer.log_odds[0] += (offered_volume - volume) / len(now.within) - 2.0 * growth
        offered = log_prior(offer, prior, offered_volume, scratch)
        if move and not offered > -math.inf:
            continue
        offered += summed_loglik(groups, offer, scratch)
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
