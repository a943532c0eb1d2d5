"""Move the coefficients that a partition pins, by proposing a whole new partition with them.

When treated and untreated groups share clusters, the treatment's coefficient can move only as far
as those ties allow, which for well observed groups is a sliver of its posterior. This step jumps in
such directions, and assigns all the groups afresh in sequence with the cluster values integrated
out. The Metropolis ratio is that of the two assignments' importance weights. Their spread grows
with the number of groups, so the step is for a modest number.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import ZERO, as_index, inlined, lean_kernel
from skdirichlet._numerics.even_points import even_points
from skdirichlet._numerics.stream import Stream, accept, normal, stream_of, uniform
from skdirichlet._numerics.triangular import cholesky, solve_lower, solve_upper
from skdirichlet.regression._inference.mcmc.block_cholesky import factor
from skdirichlet.regression._inference.mcmc.restaurant import fill_weights, locate
from skdirichlet.regression._inference.mcmc.state import (
    JointProposal,
    Point,
    Scratch,
    State,
    Target,
    adopt,
    evaluate_either,
)
from skdirichlet.regression._likelihood.cluster_posteriors import absorb, empty_posteriors, extend
from skdirichlet.regression._likelihood.evaluation import Cache
from skdirichlet.regression._likelihood.quadratic import Sites, is_exact, sites_at
from skdirichlet.regression._model.model import Model

_PINNED = 6.0  # see `pinning`
_STRIDE = 1.4  # in posterior standard deviations
# Tries in a sweep. Each reads every row, so a small table can afford more.
_FEWEST_TRIES, _USUAL_TRIES, _TRIES_TIMES_ROWS = 3, 10, 5000
_MOVES = 0.3  # wanted in a sweep, times the square of the count of directions
_MOST_WORK = 6e5  # clusters and rows scored in a sweep


def pinning(model: Model, state: State) -> tuple[np.ndarray, np.ndarray]:
    """Directions of the coefficients, each a posterior sd long, and how much the ties pin them.

    That is a direction's variance with every group alone, over its variance given the partition.
    """
    point, n_groups, scale = state.point, model.n_groups, state.likelihood(model).scale
    apart = point._replace(labels=np.arange(n_groups), n_clusters=np.array([n_groups]))
    given = np.tril(factor(state.quadratic, scale, model.prior, point).coef[0])
    free = np.tril(factor(state.quadratic, scale, model.prior, apart).coef[0])
    directions, ratios, _ = np.linalg.svd(np.linalg.solve(free, given))
    return np.linalg.solve(free.T, directions), ratios**2


def plan_joint_moves(
    model: Model, state: State, directions: np.ndarray, ratios: np.ndarray
) -> JointProposal | None:
    """From what `pinning` gives; None if there is no direction that this step can free."""
    point, n_groups, pinned = state.point, model.n_groups, directions[:, ratios > _PINNED]
    if not pinned.size:
        return None
    scale = state.likelihood(model).scale
    sites = sites_at(state.quadratic, point.coef, scale)
    ranks = np.argsort(
        np.argsort(sites.linear[:, 0] / (sites.information[:, 0, 0] + point.precision[0, 0]))
    )
    return JointProposal(
        steps=pinned * _STRIDE / math.sqrt(pinned.shape[1]),
        order=np.argsort(even_points(ranks)),
        new_cluster=float(state.new_cluster[min(state.n_clusters, n_groups - 1)]),
        n_tries=_n_tries(model, state, pinned.shape[1]),
    )


def _n_tries(model: Model, state: State, n_directions: int) -> int:
    """In a sweep. More than usual if the warm-up has so far seen few of them accepted."""
    tuning, n_rows = state.tuning, len(model.rows.y)
    usual = min(max(_TRIES_TIMES_ROWS // n_rows, _FEWEST_TRIES), _USUAL_TRIES)
    cost = model.n_groups * (state.n_clusters + 20) * model.n_terms
    cost += n_rows * (not is_exact(model))
    wanted = _MOVES * n_directions**2 * tuning.n_joint_tries / (tuning.n_joint_moves + 1)
    return max(usual, int(min(wanted, _MOST_WORK / cost)))


class _Allocation(NamedTuple):
    """What an assignment in sequence reads and writes."""

    proposal: JointProposal
    new_cluster: np.ndarray
    discount: float
    sites: Sites  # whose linear terms are scratch
    posteriors: (
        np.ndarray
    )  # the clusters' `cluster_posteriors`, what `absorb` makes of them, and an empty one's
    sizes: np.ndarray
    scratch: Scratch
    labels: np.ndarray
    position: np.ndarray  # as `State.position`, with space for every group to be alone
    stream: Stream


def joint_partition_move(model: Model, state: State, rng: np.random.Generator) -> None:
    """New coefficients, with a new partition and new cluster values to suit them.

    Target: the distribution of the coefficients and effects, given the rest.
    Proposal: a normal step in the pinned directions; then labels by sequential allocation and
    values given those, both under the quadratic, with density q in all.
    Ratio: w(new) / w(old), where w is prior times likelihood over q. The old q is found by
    retracing the present labels and values.
    """
    proposal, point, q = state.tuning.joint, state.point, model.n_terms
    if proposal is None:
        return
    target, posteriors = state.target(model), np.zeros((3, q + 1, q + 1, len(point.sizes)))
    posteriors[2] = empty_posteriors(point.precision, 1)
    allocation = _Allocation(
        proposal,
        state.new_cluster,
        model.urn.discount,
        sites_at(state.quadratic, point.coef, target.likelihood.scale),
        posteriors,
        np.empty(len(point.sizes)),
        state.scratch,
        point.labels.copy(),
        np.empty(model.n_coef + q * model.n_groups),
        stream_of(rng),
    )
    state.tuning.n_joint_tries += proposal.n_tries
    if n_moves := _try_partitions(target, point, state.cache, state.trial, allocation):
        state.tuning.n_joint_moves += n_moves
        state.refresh(model)


@lean_kernel
def _try_partitions(
    target: Target, point: Point, cache: Cache, trial: Cache, allocation: _Allocation
) -> int:
    """Retrace the present assignment, then propose others. Any move leaves the cache stale."""
    labels, position, steps, p = (
        allocation.labels,
        allocation.position,
        allocation.proposal.steps,
        len(point.coef),
    )
    for k in range(point.n_clusters[0]):
        for a in range(len(point.atoms)):
            position[p + len(point.atoms) * k + a] = point.atoms[a, k]
    before, n_moves, prior = 0.0, 0, target.prior
    for attempt in range(1 + allocation.proposal.n_tries):
        for j in range(p):
            position[j] = point.coef[j]
        for direction in range(steps.shape[1] if attempt else 0):
            length = normal(allocation.stream)
            for j in range(p):
                position[j] += length * steps[j, direction]
        log_weight, count = _assign_in_sequence(target, allocation, attempt > 0)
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
            n_moves += 1
    return n_moves


@inlined
def _assign_in_sequence(target: Target, allocation: _Allocation, draw: bool) -> tuple[float, int]:
    """Draw the labels and values under the quadratic or, unless `draw`, retrace the ones given.

    Returns the log of their prior density over their proposal density, and the cluster count.
    """
    proposal, new_cluster, discount, sites, space, sizes, scratch, labels, position, stream = (
        allocation
    )
    (quadratic, scale), (posteriors, joined) = (
        (target.quadratic, target.likelihood.scale),
        (space[0], space[1]),
    )
    (_, q, p), scores, mass, weights = (
        quadratic.cross.shape,
        scratch.scores,
        scratch.mass,
        scratch.weights,
    )
    extent = 0
    for k in range(len(sizes)):
        sizes[k] = 0.0
    for a in range(q + 1):
        for b in range(q + 1):
            for k in range(len(sizes)):
                posteriors[a, b, k] = space[2, a, b, k]
    for g in range(0 if draw else len(labels)):
        extent = max(extent, labels[g] + 1)
    count, log_weight = 0, 0.0
    for g in proposal.order:
        for a in range(q):
            linear = quadratic.linear[g, a]
            for j in range(p):
                linear -= quadratic.cross[g, a, j] * position[j]
            sites.linear[g, a] = scale * linear
        # A retraced cluster keeps its number, so the one on offer is then not always the next.
        new = extent if draw or sizes[labels[g]] else labels[g]
        padded = (extent + 8) & -8
        absorb(sites, g, posteriors, padded, joined)
        for k in range(padded):
            urn = sizes[k] - discount if sizes[k] else (proposal.new_cluster if k == new else 0.0)
            mass[k] = urn * posteriors[0, q, k] / joined[0, q, k]
            scores[k] = joined[q, q, k] - posteriors[q, q, k]
        total = fill_weights(scores, mass, weights, padded)
        k = locate(weights, padded, uniform(stream) * total) if draw else labels[g]
        k = labels[g] = new if k < 0 else k
        log_weight += math.log(
            (sizes[k] - discount if sizes[k] else new_cluster[count]) * total / weights[k]
        )
        count += sizes[k] == 0
        sizes[k] += 1.0
        extend(sites, g, posteriors, joined, k, k)
        extent = max(extent, k + 1)
    for k in range(count):
        log_weight += _value_log_ratio(allocation, k, p + q * k, draw)
    return log_weight, count


@inlined
def _value_log_ratio(allocation: _Allocation, k: int, at: int, draw: bool) -> float:
    """Cluster k's value, at `position[at:]`: the log of its base density over its proposal's."""
    posteriors, position, lower = (
        allocation.posteriors,
        allocation.position,
        allocation.scratch.lower,
    )
    q, white = lower.shape[1], allocation.scratch.information
    for a in range(q):
        white[a] = posteriors[0, q, a, k]
        for b in range(a + 1):
            lower[0, a, b] = posteriors[0, a, b, k]
    log_ratio = math.log(posteriors[2, 0, q, k] / cholesky(lower, ZERO, as_index(q)))
    solve_lower(lower, ZERO, white, ZERO)
    if draw:
        for a in range(q):
            position[at + a] = white[a] + normal(allocation.stream)
        solve_upper(lower, ZERO, position, at)
    for a in range(q):
        gap = -white[a]
        for b in range(a, q):
            gap += lower[0, b, a] * position[at + b]
        log_ratio += 0.5 * gap * gap
        for b in range(q):
            log_ratio -= 0.5 * posteriors[2, a, b, k] * position[at + a] * position[at + b]
    return log_ratio
