"""The update of each group's cluster, under a tempered likelihood."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import inlined, subroutine
from skdirichlet._numerics.stream import Stream, uniform
from skdirichlet._numerics.vector_math import exp, log
from skdirichlet.cluster._evidence.tempering.effects import conditional, mixture_moments, set_effect
from skdirichlet.cluster._evidence.tempering.mixtures import (
    Mixtures,
    Prior,
    count_group,
    dot,
    draw_cluster,
)
from skdirichlet.cluster._evidence.tempering.nodes import Nodes, place_group

N_SPARE = 3  # empty clusters on offer; Neal (2000) finds little gain from more
_CERTAIN = 600.0  # a log likelihood ratio that leaves room to add up without overflow


class Assignment(NamedTuple):
    """The groups that may move, and working space."""

    free: np.ndarray
    order: np.ndarray  # the spare clusters, then those with groups, then the rest
    chances: np.ndarray  # by cluster
    fits: np.ndarray  # (cluster, group): the tempered likelihood, over that in its own cluster
    own_fits: np.ndarray  # by group: the log of the latter
    effects: np.ndarray  # (cluster, group): the effect that it would have there
    z_scores: np.ndarray  # by group: that of its effect, which is the same in every cluster


def make_assignment(free: np.ndarray, mixtures: Mixtures) -> Assignment:
    """Room for these mixtures' clusters and groups."""
    n_clusters, n_groups, n_effects = map(
        len, (mixtures.sizes, mixtures.cluster_of, mixtures.effects)
    )
    return Assignment(
        free,
        np.empty(n_clusters, np.int64),
        np.empty(n_clusters),
        np.zeros((n_clusters, n_groups)),
        np.empty(n_groups),
        np.empty((n_clusters, n_effects)),
        np.empty(n_effects),
    )


@subroutine
def _log_fits(
    prior: Prior, nodes: Nodes, mixtures: Mixtures, work: Assignment, cluster: int, beta: float
) -> None:
    """Each group's tempered log likelihood in a cluster, with its effect's prior and Jacobian."""
    out, logs, counts = work.fits[cluster], mixtures.log_density[cluster], nodes.by_node
    if len(mixtures.effects):
        moments, trial = mixture_moments(prior, mixtures, cluster), mixtures.trial[cluster]
        for group in work.free:
            mean, sd = conditional(prior, nodes.movable, group, moments, beta)
            effect = work.effects[cluster, group] = mean + sd * work.z_scores[group]
            place_group(nodes.movable, group, effect, trial)
            out[group] = beta * dot(trial, logs) + log(sd) - (effect / prior.effect_sd) ** 2 / 2
        return
    for group in range(len(out)):
        out[group] = 0.0
    for at in range(0, len(logs), 4):  # four nodes at a time spare most of the stores
        a, b, c, d = beta * logs[at], beta * logs[at + 1], beta * logs[at + 2], beta * logs[at + 3]
        first, second, third, fourth = counts[at], counts[at + 1], counts[at + 2], counts[at + 3]
        for group in range(len(out)):
            out[group] += (
                a * first[group] + b * second[group] + c * third[group] + d * fourth[group]
            )


@subroutine
def _relative_fits(work: Assignment, cluster: int) -> None:
    fits, own = work.fits[cluster], work.own_fits
    for group in range(len(fits)):
        gap = fits[group] - own[group]
        fits[group] = exp(gap if gap < _CERTAIN else _CERTAIN)


@inlined
def _prepare(
    prior: Prior, nodes: Nodes, mixtures: Mixtures, work: Assignment, beta: float, stream: Stream
) -> int:
    """Draw the spare clusters, and fill `work`. Returns the end of those in use in its `order`."""
    order, sizes, cluster_of = work.order, mixtures.sizes, mixtures.cluster_of
    end, vacant = N_SPARE, 0
    for cluster in range(len(sizes)):
        if sizes[cluster]:
            order[end], end = cluster, end + 1
        else:
            order[vacant if vacant < N_SPARE else N_SPARE - vacant - 1] = cluster
            if vacant < N_SPARE:
                draw_cluster(prior, nodes, mixtures, cluster, stream)
            vacant += 1
    if len(mixtures.effects):
        for group in work.free:  # one with no cluster yet is still under the prior
            work.z_scores[group] = mixtures.effects[group] / prior.effect_sd
        for cluster in order[N_SPARE:end]:
            moments = mixture_moments(prior, mixtures, cluster)
            for group in work.free:
                if cluster_of[group] == cluster:
                    mean, sd = conditional(prior, nodes.movable, group, moments, beta)
                    work.z_scores[group] = (mixtures.effects[group] - mean) / sd
    for cluster in order[:end]:
        _log_fits(prior, nodes, mixtures, work, cluster, beta)
    for group in range(len(cluster_of)):
        own = cluster_of[group]
        work.own_fits[group] = work.fits[own if own >= 0 else order[0], group]
    for cluster in order[:end]:
        _relative_fits(work, cluster)
    return end


@subroutine
def assign_groups(
    prior: Prior, nodes: Nodes, mixtures: Mixtures, work: Assignment, beta: float, stream: Stream
) -> None:
    """A Gibbs update of each free group, given the mixtures (Neal 2000, algorithm 8).

    Spare clusters from the prior share the new-cluster weight, and serve one group after another:
    one that is taken is drawn anew, and a cluster that empties replaces one of them. A group's
    effect keeps its z-score under `conditional`. The direction is random, so that the update is
    reversible.
    """
    free, order, chances, fits = work.free, work.order, work.chances, work.fits
    sizes, cluster_of, discount = mixtures.sizes, mixtures.cluster_of, prior.discount
    end, is_forward = _prepare(prior, nodes, mixtures, work, beta, stream), uniform(stream) < 0.5
    for turn in range(len(free)):
        group = free[turn if is_forward else len(free) - 1 - turn]
        own = cluster_of[group]
        if own >= 0:
            sizes[own] -= 1
            if sizes[own] == 0:
                at, spare, end = N_SPARE, int(N_SPARE * uniform(stream)), end - 1
                while order[at] != own:
                    at += 1
                order[at] = order[end]
                order[end], order[spare] = order[spare], own
        total, new = (
            0.0,
            (prior.between + discount * (end - N_SPARE)) / N_SPARE * (end < len(sizes)),
        )
        for at in range(end):
            total += fits[order[at], group] * (new if at < N_SPARE else sizes[order[at]] - discount)
            chances[at] = total
        at, mark = 0, total * uniform(stream)
        for before in range(end - 1):
            at += chances[before] <= mark
        cluster = order[at]
        sizes[cluster] += 1
        if cluster != own and len(mixtures.effects):
            set_effect(nodes, mixtures, group, work.effects[cluster, group], cluster)
        elif cluster != own:
            count_group(nodes, mixtures, group, cluster, 1.0)
            if own >= 0:
                count_group(nodes, mixtures, group, own, -1.0)
        cluster_of[group] = cluster
        if at < N_SPARE:
            order[at], order[end], end = order[end], cluster, end + 1
            draw_cluster(prior, nodes, mixtures, order[at], stream)
            _log_fits(prior, nodes, mixtures, work, order[at], beta)
            _relative_fits(work, order[at])
