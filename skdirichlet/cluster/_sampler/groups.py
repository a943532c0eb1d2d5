"""Updates of which cluster each group is in.

Both moves take rows out of one mixture and put them in another, with new labels. The importance
weights of the two steps stand in the Metropolis-Hastings ratio for the intractable ratio of
marginal likelihoods, which is exact because each step is the other's reverse.
"""

from __future__ import annotations

import math

import numpy as np

from skdirichlet._numerics.compile import inlined, kernel
from skdirichlet._numerics.vector_math import exp
from skdirichlet.cluster._model.components import END, Base, Crowded
from skdirichlet.cluster._model.model import NestedModel
from skdirichlet.cluster._model.ordering import stratified
from skdirichlet.cluster._sampler.annealing import plan, resize_mixture
from skdirichlet.cluster._sampler.histograms import Histograms, deal_groups, log_fit, tally
from skdirichlet.cluster._sampler.rows import Rows
from skdirichlet.cluster._sampler.sequential import absorb
from skdirichlet.cluster._sampler.state import State

_BLIND = 0.05  # the share of single-group proposals that ignore the histograms
_EFFORT = 10  # row updates for each row that a split or merge moves
_MOST_WORK = 3_000_000  # such updates in one direction, times the outcomes
_DOUBT, _MOST_SCREEN = 3.0, 5.0  # in log odds: the histograms' error, and their greatest say


@inlined
def _copy_table(source: np.ndarray, target: np.ndarray) -> None:
    for slot in range(int(source[0, END])):
        for field in range(source.shape[1]):
            target[slot, field] = source[slot, field]


@kernel
def move_groups(
    base: Base,
    tables: np.ndarray,
    rows: Rows,
    every_row: np.ndarray,
    starts: np.ndarray,
    cluster_of: np.ndarray,
    movers: np.ndarray,
    histograms: Histograms,
    concentration: float,
    rng: np.random.Generator,
) -> None:
    """Leave the posterior of clusters and labels invariant, by offering each mover another cluster.

    The offer, which may be a new cluster, depends on the other groups' clusters alone.
    """
    n_slots, counts, labels = len(tables), histograms.counts, rows.labels
    sizes, totals = np.zeros(n_slots, np.int64), np.zeros((n_slots, counts.shape[1]), np.int64)
    for group in range(len(cluster_of)):
        sizes[cluster_of[group]] += 1
        tally(counts[group], totals[cluster_of[group]], 1.0)
    chance, choices = np.empty(n_slots), np.empty(n_slots, np.int64)
    saved = np.empty((2, tables.shape[1], tables.shape[2]))
    saved_labels = np.empty(len(labels), np.int64)
    for group in movers:
        own = cluster_of[group]
        sizes[own] -= 1
        tally(counts[group], totals[own], -1.0)
        vacant, n_choices, peak, total = -1 if sizes[own] else own, 0, -1e300, 0.0
        for cluster in range(n_slots):
            if vacant < 0 and sizes[cluster] == 0:
                vacant = cluster
            if sizes[cluster] or cluster == vacant:
                choices[n_choices], n_choices = cluster, n_choices + 1
                chance[cluster] = log_fit(histograms, group, totals[cluster])
                peak = max(peak, chance[cluster])
        if vacant < 0:
            raise Crowded
        for at in range(n_choices):
            cluster = choices[at]
            chance[cluster] = exp(chance[cluster] - peak) * (sizes[cluster] or concentration)
            total += chance[cluster]
        left, target = rng.random(), own
        for at in range(n_choices):
            cluster = choices[at]
            chance[cluster] = (1 - _BLIND) * chance[cluster] / total + _BLIND / n_choices
            target = cluster if left >= 0 else target
            left -= chance[cluster]
        if target != own:
            start, stop = starts[group], starts[group + 1]
            _copy_table(tables[own], saved[0])
            _copy_table(tables[target], saved[1])
            for row in range(start, stop):
                saved_labels[row] = labels[row]
            odds = (sizes[target] or concentration) / (sizes[own] or concentration)
            log_ratio = math.log(odds * chance[own] / chance[target])
            log_ratio += absorb(base, tables[own], rows, every_row, stop, start, rng)
            log_ratio += absorb(base, tables[target], rows, every_row, start, stop, rng)
            if math.log(1 - rng.random()) < log_ratio:
                cluster_of[group] = target
            else:
                _copy_table(saved[0], tables[own])
                _copy_table(saved[1], tables[target])
                for row in range(start, stop):
                    labels[row] = saved_labels[row]
        sizes[cluster_of[group]] += 1
        tally(counts[group], totals[cluster_of[group]], 1.0)


def split_or_merge_clusters(
    model: NestedModel,
    state: State,
    histograms: Histograms,
    free: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Leave the posterior of clusters and labels invariant, by splitting a cluster or merging two.

    Two groups are picked, and the rest of their clusters dealt between them. The side with fewer
    rows is then annealed out of one mixture and into the other. A first, cheap acceptance step
    (Christen and Fox 2005) spares most moves that the histograms find hopeless. The partition of
    the groups that are not `free` stays as it is.
    """
    first, second = (int(u * model.n_groups) for u in rng.random(2))
    one, other = state.cluster_of[first], state.cluster_of[second]
    sign = 1 if one == other else -1  # every log ratio below is that of the split
    if first == second or not free[second]:
        return
    if sign < 0 and not free[state.cluster_of == other].all():
        return
    side = np.empty(model.n_groups, np.int64)
    log_proposal, rough = deal_groups(histograms, state.cluster_of, free, first, second, side, rng)
    _, n_first, n_second = np.bincount(side + 1).tolist()
    log_ratio = math.log(state.group_concentration) - log_proposal
    log_ratio += math.lgamma(n_first) + math.lgamma(n_second) - math.lgamma(n_first + n_second)
    rough += log_ratio
    screen = math.copysign(min(max(abs(rough) - _DOUBT, 0) / 2, _MOST_SCREEN), rough)
    if -rng.standard_exponential() > sign * screen:
        return

    stay, move = model.rows_of(side == 0), model.rows_of(side == 1)
    movers = side == 1
    if len(move) > len(stay):
        stay, move, movers, one, other = move, stay, side == 0, other, one
    if sign > 0:
        vacant = np.flatnonzero(state.cluster_sizes() == 0)
        if not len(vacant):
            raise Crowded
        other = vacant[0]
    move = stratified(move, rng)
    joint = np.concatenate([stratified(stay, rng), move])
    effort = max(1, min(_EFFORT, _MOST_WORK // (len(move) * model.base.d)))
    legs = [(0, joint, len(joint), len(stay)), (1, move, 0, len(move))]
    if sign < 0:
        legs = [(table, members, stop, start) for table, members, start, stop in legs[::-1]]
    tables, rows = state.tables[[one, other]], state.rows._replace(labels=state.rows.labels.copy())
    log_weight = sum(
        resize_mixture(model.base, tables[table], rows, members, plan(start, stop, effort), rng)
        for table, members, start, stop in legs
    )
    if -rng.standard_exponential() < log_weight + sign * (log_ratio - screen):
        state.tables[[one, other]], state.rows = tables, rows
        state.cluster_of[movers] = other if sign > 0 else one
