"""Move the coefficients that a partition pins, by proposing a whole new partition with them.

When treated and untreated groups share clusters, the treatment's coefficient can move only as far
as those ties allow, which for well observed groups is a sliver of its posterior. This step jumps in
such directions, and seats all the groups afresh in sequence with the cluster values integrated out.
The Metropolis ratio is that of the two seatings' importance weights. Their spread grows with the
number of groups, so the step is for a modest number, and for a random intercept alone.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import inlined, lean_kernel
from skdirichlet._numerics.even_points import even_points
from skdirichlet._numerics.stream import Stream, accept, normal, stream_of, uniform
from skdirichlet.regression._model.model import Model
from skdirichlet.regression._model.surrogate import sites_at
from skdirichlet.regression._sampler.block_cholesky import factor
from skdirichlet.regression._sampler.evaluation import Cache
from skdirichlet.regression._sampler.restaurant import locate, weigh
from skdirichlet.regression._sampler.state import (
    JointProposal,
    Point,
    State,
    Target,
    adopt,
    evaluate_either,
)

_PINNED = 6.0  # see `pinning`
_MAX_GROUPS = 200
_STRIDE = 1.4  # in posterior standard deviations
# Tries in a sweep. Each reads every row, so a small table can afford more.
_FEWEST_TRIES, _MOST_TRIES, _TRIES_TIMES_ROWS = 3, 10, 5000


def pinning(model: Model, state: State) -> tuple[np.ndarray, np.ndarray]:
    """Directions of the coefficients, each a posterior sd long, and how much the ties pin them.

    That is a direction's variance with every group alone, over its variance given the partition.
    """
    point, n_groups, scale = state.point, model.n_groups, state.likelihood(model).scale
    apart = point._replace(labels=np.arange(n_groups), n_clusters=np.array([n_groups]))
    given = np.tril(factor(state.surrogate, scale, model.prior, point).coef[0])
    free = np.tril(factor(state.surrogate, scale, model.prior, apart).coef[0])
    directions, ratios, _ = np.linalg.svd(np.linalg.solve(free, given))
    return np.linalg.solve(free.T, directions), ratios**2


def plan_joint_moves(
    model: Model, state: State, directions: np.ndarray, ratios: np.ndarray
) -> JointProposal | None:
    """From what `pinning` gives; None if there is no direction that this step can free."""
    point, n_groups, pinned = state.point, model.n_groups, directions[:, ratios > _PINNED]
    if n_groups > _MAX_GROUPS or model.n_terms > 1 or not pinned.size:
        return None
    scale = state.likelihood(model).scale
    sites = sites_at(state.surrogate, point.coef, scale)
    ranks = np.argsort(
        np.argsort(sites.pull[:, 0] / (sites.information[:, 0, 0] + point.precision[0]))
    )
    return JointProposal(
        steps=pinned * _STRIDE / math.sqrt(pinned.shape[1]),
        order=np.argsort(even_points(ranks)),
        opening=float(state.opening[min(state.n_clusters, n_groups - 1)]),
        n_tries=min(max(_TRIES_TIMES_ROWS // len(model.rows.y), _FEWEST_TRIES), _MOST_TRIES),
    )


class _Clusters(NamedTuple):
    """The surrogate posterior of each cluster's value, given the groups seated so far."""

    sizes: np.ndarray
    precision: np.ndarray
    pull: np.ndarray


class _Allocation(NamedTuple):
    """What a seating in sequence reads and writes."""

    proposal: JointProposal
    opening: np.ndarray
    discount: float
    base: float  # the base measure's precision
    clusters: _Clusters
    scores: np.ndarray
    mass: np.ndarray
    weights: np.ndarray
    labels: np.ndarray
    position: np.ndarray  # as `State.position`, with space for every group to be alone
    stream: Stream


def joint_partition_move(model: Model, state: State, rng: np.random.Generator) -> None:
    """New coefficients, with a new partition and new cluster values to suit them.

    Target: the law of the coefficients and effects, given the rest.
    Proposal: a normal step in the pinned directions; then labels by sequential allocation and
    values given those, both under the surrogate, with density q in all.
    Ratio: w(new) / w(old), where w is prior times likelihood over q. The old q is found by
    retracing the present labels and values.
    """
    proposal, point, scratch = state.tuning.joint, state.point, state.scratch
    if proposal is None:
        return
    allocation = _Allocation(
        proposal,
        state.opening,
        model.law.urn.discount,
        point.precision[0, 0],
        _Clusters(*np.empty((3, len(point.sizes)))),
        scratch.scores,
        scratch.mass,
        scratch.weights,
        point.labels.copy(),
        np.empty(model.n_coef + model.n_groups),
        stream_of(rng),
    )
    if _try_partitions(state.target(model), point, state.cache, state.trial, allocation):
        state.refresh(model)


@lean_kernel
def _try_partitions(
    target: Target, point: Point, cache: Cache, trial: Cache, allocation: _Allocation
) -> bool:
    """Retrace the present seating, then propose others. Says whether the cache is now stale."""
    labels, position, steps, p = (
        allocation.labels,
        allocation.position,
        allocation.proposal.steps,
        len(point.coef),
    )
    for k in range(point.n_clusters[0]):
        position[p + k] = point.atoms[0, k]
    before, moved, prior = 0.0, False, target.prior
    for attempt in range(1 + allocation.proposal.n_tries):
        for j in range(p):
            position[j] = point.coef[j]
        for direction in range(steps.shape[1] if attempt else 0):
            length = normal(allocation.stream)
            for j in range(p):
                position[j] += length * steps[j, direction]
        log_weight, count = _seat_in_sequence(target, allocation, attempt > 0)
        for j in range(p):
            for i in range(p):
                square = (position[j] - prior.coef_mean[j]) * (position[i] - prior.coef_mean[i])
                log_weight -= 0.5 * prior.coef_precision[j, i] * square
        if not attempt:
            before = log_weight
            for g in range(len(labels)):
                before += cache.loglik[g]
            continue
        log_weight += evaluate_either(target, position, labels, trial)
        if accept(allocation.stream, log_weight - before):
            before, point.n_clusters[0] = log_weight, count
            for g in range(len(labels)):
                point.labels[g], point.sizes[g] = labels[g], 0
            for g in range(len(labels)):
                point.sizes[labels[g]] += 1
            adopt(point, position)
            moved = True
    return moved


@inlined
def _seat_in_sequence(target: Target, allocation: _Allocation, draw: bool) -> tuple[float, int]:
    """Draw the labels and values under the surrogate or, unless `draw`, retrace the ones given.

    Returns the log of their prior density over their proposal density, and the cluster count.
    """
    proposal, opening, discount, base, clusters, scores, mass, weights, labels, position, stream = (
        allocation
    )
    surrogate, scale = target.surrogate, target.likelihood.scale
    p = len(surrogate.coef_pull)
    sizes, precision, pull = clusters
    extent = 0 if draw else labels[0]
    for k in range(len(sizes)):
        sizes[k], precision[k], pull[k] = 0.0, base, 0.0
    for g in range(0 if draw else len(labels)):
        extent = max(extent, labels[g] + 1)
    count, log_weight = 0, 0.0
    for g in proposal.order:
        own_pull, information = surrogate.pull[g, 0], scale * surrogate.information[g, 0, 0]
        for j in range(p):
            own_pull -= surrogate.cross[g, 0, j] * position[j]
        own_pull *= scale
        # A retraced cluster keeps its number, so the one on offer is then not always the next.
        new = extent if draw or sizes[labels[g]] else labels[g]
        padded = (extent + 8) & -8
        for k in range(padded):
            shrink = 1.0 / (precision[k] * (precision[k] + information))
            urn = sizes[k] - discount if sizes[k] else (proposal.opening if k == new else 0.0)
            mass[k] = urn * precision[k] * math.sqrt(shrink)
            gain = precision[k] * own_pull * (2.0 * pull[k] + own_pull) - information * pull[k] ** 2
            scores[k] = 0.5 * shrink * gain
        total = weigh(scores, mass, weights, padded)
        k = locate(weights, padded, uniform(stream) * total) if draw else labels[g]
        k = labels[g] = new if k < 0 else k
        log_weight += math.log(
            (sizes[k] - discount if sizes[k] else opening[count]) * total / weights[k]
        )
        count += sizes[k] == 0
        sizes[k], precision[k], pull[k] = (
            sizes[k] + 1.0,
            precision[k] + information,
            pull[k] + own_pull,
        )
        extent = max(extent, k + 1)
    for k in range(count):
        mean, root = pull[k] / precision[k], math.sqrt(precision[k])
        if draw:
            position[p + k] = mean + normal(stream) / root
        value = position[p + k]
        log_weight += 0.5 * (precision[k] * (value - mean) ** 2 - base * value**2)
        log_weight += math.log(math.sqrt(base) / root)
    return log_weight, count
