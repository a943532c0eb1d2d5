"""Updates of which cluster each group is in.

Both moves take rows out of one mixture and put them in another, with new labels. The importance
weights of the two steps stand in the Metropolis-Hastings ratio for the intractable ratio of
marginal likelihoods, which is exact because each step is the other's reverse.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import ZERO, lean_kernel
from skdirichlet._numerics.stream import Stream, accept, stream_of
from skdirichlet.cluster._inference.mcmc.annealing import Batch, Path, anneal, annealing_path
from skdirichlet.cluster._inference.mcmc.effects import (
    Effects,
    add_to_effect,
    carry_effect,
    carry_sides,
    effects_of,
    tally_rows,
)
from skdirichlet.cluster._inference.mcmc.histograms import (
    Histograms,
    Proposals,
    allocate_groups,
    assign_group,
    log_split_prior,
    make_proposals,
    propose_cluster,
)
from skdirichlet.cluster._inference.mcmc.rows import Rows
from skdirichlet.cluster._inference.mcmc.sequential import absorb
from skdirichlet.cluster._inference.mcmc.state import State
from skdirichlet.cluster._model.model import NestedModel
from skdirichlet.cluster._model.ordering import stratified
from skdirichlet.cluster._model.records import Base, TableFull, copy_table

_EFFORT = 10  # row updates for each row moved; with fewer, noisy weights refuse good merges
_MOST_WORK = 3_000_000  # such updates in one direction, times the outcomes: under a second
_HISTOGRAM_ERROR, _MOST_SCREEN = (
    3.0,
    5.0,
)  # in log odds: the histograms' error, and their greatest say
# Of a pool's moves. The histograms overprice its clusters, and their say then holds back merges.
_UNSCREENED = 0.15


class _Work(NamedTuple):
    """Where each group's rows are, and room for what a refused move must put back."""

    starts: np.ndarray
    every_row: np.ndarray
    chances: np.ndarray
    source: np.ndarray
    target: np.ndarray
    labels: np.ndarray


@lean_kernel
def _move_groups(
    base: Base,
    tables: np.ndarray,
    rows: Rows,
    proposals: Proposals,
    effects: Effects,
    work: _Work,
    stream: Stream,
) -> None:
    pooled, has_effects = len(rows.clusters) > 0, len(effects.values) > 0
    for group in proposals.movers:
        own = proposals.cluster_of[group]
        target, log_ratio = propose_cluster(proposals, group, stream)
        if target != own:
            members = work.every_row[work.starts[group] : work.starts[group + 1]]
            old, new = tables[0 if pooled else own], tables[0 if pooled else target]
            copy_table(old, work.source)
            copy_table(new, work.target)
            for row in members:
                work.labels[row] = rows.labels[row]
            n, change = len(members), 0.0
            log_ratio += absorb(base, old, rows, members, (n, ZERO), work.chances, stream)
            if has_effects:
                mean = tally_rows(effects.sums[own], rows.values, members, -1.0)
                change, log_factor = carry_effect(effects, group, mean, n, own, target)
                add_to_effect(effects, rows, group, members, change)
                log_ratio += log_factor
            for row in members[: n * pooled]:
                rows.clusters[row] = target
            log_ratio += absorb(base, new, rows, members, (ZERO, n), work.chances, stream)
            if not accept(stream, log_ratio):
                copy_table(work.source, old)
                copy_table(work.target, new)
                for row in members:
                    rows.labels[row] = work.labels[row]
                if has_effects:
                    add_to_effect(effects, rows, group, members, -change)
                target = own
            if has_effects:
                tally_rows(effects.sums[target], rows.values, members, 1.0)
        assign_group(proposals, group, target)


def move_groups(
    model: NestedModel,
    state: State,
    histograms: Histograms,
    free: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Offer each `free` group another cluster, which may be a new one.

    Target: the posterior of the clusters and labels.
    Proposal: a cluster with chance q, from `propose_cluster`. The group's rows leave their mixture
    and join that one, a row at a time, with new labels. Its effect follows `carry_effect`.
    Ratio: s(new) q(old) W(new) / (s(old) q(new) W(old)). Here s is a cluster's weight in the urn,
    and W is the product of the rows' predictive densities there, each given the labels of those
    before it.
    """
    (_, n_slots, width), urn = state.tables.shape, (state.group_concentration, model.discount)
    rows = state.rows_in(state.cluster_of[model.group]).fixed()
    proposals = make_proposals(
        histograms, state.cluster_of, state.n_cluster_slots, urn, free, state.is_pooled
    )
    work = _Work(
        model.starts,
        np.arange(model.n_rows),
        np.empty(n_slots),
        np.empty((n_slots, width)),
        np.empty((n_slots, width)),
        np.empty_like(rows.labels),
    )
    _move_groups(
        state.base, state.tables, rows, proposals, effects_of(model, state), work, stream_of(rng)
    )


def resize(
    model: NestedModel,
    state: State,
    cluster: np.ndarray | int,
    members: np.ndarray,
    path: Path,
    rng: np.random.Generator,
) -> float:
    """Take a cluster's rows along a path, with their values fixed. Returns the log weight.

    In a pool each row may have a `cluster` of its own.
    """
    tables = state.tables if state.is_pooled else state.tables[cluster:][:1]  # type: ignore[misc]
    batch = Batch(tables, members, np.array([0, len(members)]), np.zeros(1))
    anneal(state.base, batch, state.rows_in(cluster).fixed(), path, rng)
    return float(batch.log_weights[0])


def split_or_merge_clusters(
    model: NestedModel,
    state: State,
    histograms: Histograms,
    free: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Split a cluster in two, or merge two. The groups that are not `free` keep their partition.

    Target: the posterior of the clusters and labels.
    Proposal: two groups are picked, and the rest of their clusters allocated to them, with chance
    q. The side with fewer rows is annealed out of one mixture and into the other, with weight W.
    Ratio: for a split, R = its prior odds over q, times W, times the factor of `carry_sides` under
    a random intercept; for a merge, the inverse of that R times its own W. It is taken in two steps
    (Christen and Fox 2005), S and then R W / S, where S is a guess from the histograms that spares
    most hopeless moves.
    """
    first, second = (int(u * model.n_groups) for u in rng.random(2))
    one, other = state.cluster_of[first], state.cluster_of[second]
    sign = 1 if one == other else -1  # every log ratio below is that of the split
    if first == second or not free[second]:
        return
    if sign < 0 and not free[state.cluster_of == other].all():
        return
    side, log_proposal, rough = allocate_groups(
        histograms, state.cluster_of, free, (first, second), rng
    )
    n_merged = int(np.count_nonzero(state.cluster_sizes())) - (sign < 0)
    log_ratio = (
        log_split_prior(side, n_merged, state.group_concentration, model.discount) - log_proposal
    )
    rough += log_ratio
    screen = math.copysign(min(max(abs(rough) - _HISTOGRAM_ERROR, 0) / 2, _MOST_SCREEN), rough)
    if state.is_pooled and rng.random() < _UNSCREENED:
        screen = 0.0
    if -rng.standard_exponential() > sign * screen:
        return

    stay, move = model.rows_of(side == 0), model.rows_of(side == 1)
    movers = side == 1
    if len(move) > len(stay):
        stay, move, movers, one, other = move, stay, side == 0, other, one
    if sign > 0:
        vacant = np.flatnonzero(state.cluster_sizes() == 0)
        if not len(vacant):
            raise TableFull
        other = vacant[0]
    move = stratified(move, rng)
    joint = np.concatenate([stratified(stay, rng), move])
    effort = max(1, min(_EFFORT, _MOST_WORK // (len(move) * model.base.d)))
    legs = [(one, joint, len(joint), len(stay)), (other, move, 0, len(move))]
    if sign < 0:
        legs = [(cluster, members, stop, start) for cluster, members, start, stop in legs[::-1]]
    trial = replace(state, tables=state.tables.copy(), rows=Rows(*(x.copy() for x in state.rows)))
    log_weight = 0.0
    for leg, (cluster, members, start, stop) in enumerate(legs):
        # A pool's atoms hold every cluster's level in place, so there is nothing to carry.
        if leg and model.has_effects and not state.is_pooled:
            log_weight += carry_sides(model, trial, (side >= 0) & ~movers, movers, one, sign > 0)
        path = annealing_path(start, stop, effort)
        log_weight += resize(model, trial, cluster, members, path, rng)
    if -rng.standard_exponential() < log_weight + sign * (log_ratio - screen):
        vars(state).update(vars(trial))
        state.cluster_of[movers] = other if sign > 0 else one
