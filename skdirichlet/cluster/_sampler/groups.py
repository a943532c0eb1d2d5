"""Updates of which cluster each group is in.

Both moves take rows out of one mixture and put them in another, with new labels. The importance
weights of the two steps stand in the Metropolis-Hastings ratio for the intractable ratio of
marginal likelihoods, which is exact because each step is the other's reverse.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import ZERO, inlined, lean_kernel
from skdirichlet._numerics.stream import Stream, accept, stream_of
from skdirichlet.cluster._model.components import END, Base, Crowded
from skdirichlet.cluster._model.model import NestedModel
from skdirichlet.cluster._model.ordering import stratified
from skdirichlet.cluster._sampler.annealing import Path, annealing_path
from skdirichlet.cluster._sampler.histograms import (
    Histograms,
    Offers,
    deal_groups,
    make_offers,
    offer_cluster,
    seat_group,
)
from skdirichlet.cluster._sampler.rows import Rows
from skdirichlet.cluster._sampler.sequential import absorb
from skdirichlet.cluster._sampler.state import State

_EFFORT = 10  # row updates for each row that a split or merge moves
_MOST_WORK = 3_000_000  # such updates in one direction, times the outcomes
_DOUBT, _MOST_SCREEN = 3.0, 5.0  # in log odds: the histograms' error, and their greatest say


class _Undo(NamedTuple):
    """What a refused move must put back."""

    source: np.ndarray
    target: np.ndarray
    labels: np.ndarray


@inlined
def copy_table(source: np.ndarray, target: np.ndarray) -> None:
    """Copy the records before `END`."""
    for slot in range(int(source[0, END])):
        for field in range(source.shape[1]):
            target[slot, field] = source[slot, field]


@lean_kernel
def _move_groups(
    base: Base,
    tables: np.ndarray,
    rows: Rows,
    offers: Offers,
    undo: _Undo,
    chances: np.ndarray,
    stream: Stream,
) -> None:
    for group in offers.movers:
        own = offers.cluster_of[group]
        target, log_ratio = offer_cluster(offers, group, stream)
        if target != own:
            members = offers.every_row[offers.starts[group] : offers.starts[group + 1]]
            copy_table(tables[own], undo.source)
            copy_table(tables[target], undo.target)
            for row in members:
                undo.labels[row] = rows.labels[row]
            n = len(members)
            log_ratio += absorb(base, tables[own], rows, members, (n, ZERO), chances, stream)
            log_ratio += absorb(base, tables[target], rows, members, (ZERO, n), chances, stream)
            if not accept(stream, log_ratio):
                copy_table(undo.source, tables[own])
                copy_table(undo.target, tables[target])
                for row in members:
                    rows.labels[row] = undo.labels[row]
                target = own
        seat_group(offers, group, target)


def move_groups(
    model: NestedModel,
    state: State,
    histograms: Histograms,
    free: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Offer each `free` group another cluster, which may be a new one.

    Target: the posterior of the clusters and labels.
    Proposal: a cluster with chance q, from `offer_cluster`. The group's rows leave their mixture
    and join that one, a row at a time, with new labels.
    Ratio: s(new) q(old) W(new) / (s(old) q(new) W(old)). Here s is the number of other groups in a
    cluster, or the concentration if there are none, and W is the product of the rows' predictive
    densities there, each given the labels of those before it.
    """
    _, n_slots, width = state.tables.shape
    offers = make_offers(model, histograms, state, free)
    undo = _Undo(np.empty((n_slots, width)), np.empty((n_slots, width)), state.rows.labels.copy())
    _move_groups(
        model.base,
        state.tables,
        state.rows.fixed(),
        offers,
        undo,
        np.empty(n_slots),
        stream_of(rng),
    )


def split_or_merge_clusters(
    model: NestedModel,
    resize: Callable[[State, int, np.ndarray, Path, np.random.Generator], float],
    state: State,
    histograms: Histograms,
    free: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Split a cluster in two, or merge two. The groups that are not `free` keep their partition.

    Target: the posterior of the clusters and labels.
    Proposal: two groups are picked, and the rest of their clusters dealt between them, with chance
    q. The side with fewer rows is annealed out of one mixture and into the other, with weight W.
    Ratio: for a split into a and b groups, R = concentration Gamma(a) Gamma(b) / (Gamma(a + b) q)
    times W; for a merge, the inverse of that R times its own W. It is taken in two steps (Christen
    and Fox 2005), S and then R W / S, where S is a guess from the histograms that spares most
    hopeless moves.
    """
    first, second = (int(u * model.n_groups) for u in rng.random(2))
    one, other = state.cluster_of[first], state.cluster_of[second]
    sign = 1 if one == other else -1  # every log ratio below is that of the split
    if first == second or not free[second]:
        return
    if sign < 0 and not free[state.cluster_of == other].all():
        return
    side, log_proposal, rough = deal_groups(
        histograms, state.cluster_of, free, (first, second), rng
    )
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
    legs = [(one, joint, len(joint), len(stay)), (other, move, 0, len(move))]
    if sign < 0:
        legs = [(cluster, members, stop, start) for cluster, members, start, stop in legs[::-1]]
    rows = state.rows._replace(labels=state.rows.labels.copy())
    trial = replace(state, tables=state.tables.copy(), rows=rows)
    log_weight = sum(
        resize(trial, cluster, members, annealing_path(start, stop, effort), rng)
        for cluster, members, start, stop in legs
    )
    if -rng.standard_exponential() < log_weight + sign * (log_ratio - screen):
        state.tables, state.rows = trial.tables, trial.rows
        state.cluster_of[movers] = other if sign > 0 else one
