"""The update of each group's cluster, under a tempered likelihood."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import inlined, subroutine
from skdirichlet._numerics.stream import Stream, uniform
from skdirichlet._numerics.vector_math import exp
from skdirichlet.cluster._evidence.tempering.mixtures import Mixtures, Prior, dot, draw_cluster
from skdirichlet.cluster._evidence.tempering.nodes import Nodes

N_SPARE = 3  # empty clusters on offer; Neal (2000) finds little gain from more


class Assignment(NamedTuple):
    """The groups that may move, and working space by cluster."""

    free: np.ndarray
    order: np.ndarray  # the spare clusters, then those with groups, then the rest
    chances: np.ndarray


@inlined
def _count(nodes: Nodes, mixtures: Mixtures, group: int, cluster: int, sign: float) -> None:
    for node in range(len(nodes.values)):
        mixtures.counts[cluster, node] += sign * nodes.counts[group, node]


@subroutine
def assign_groups(
    prior: Prior,
    nodes: Nodes,
    mixtures: Mixtures,
    assignment: Assignment,
    beta: float,
    stream: Stream,
) -> None:
    """A Gibbs update of each free group, given the mixtures (Neal 2000, algorithm 8).

    Spare clusters from the prior share the concentration, and serve one group after another: one
    that is taken is drawn anew, and a cluster that empties replaces one of them. The direction is
    random, so that the update is reversible.
    """
    (free, order, chances), sizes, cluster_of = assignment, mixtures.sizes, mixtures.cluster_of
    end, vacant = N_SPARE, 0
    for cluster in range(len(sizes)):
        if sizes[cluster]:
            order[end], end = cluster, end + 1
        else:
            order[vacant if vacant < N_SPARE else N_SPARE - vacant - 1] = cluster
            if vacant < N_SPARE:
                draw_cluster(prior, nodes, mixtures, cluster, stream)
            vacant += 1
    is_forward = uniform(stream) < 0.5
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
        first, peak, total = 0 if end < len(sizes) else N_SPARE, -1e300, 0.0
        for at in range(first, end):
            chances[at] = beta * dot(nodes.counts[group], mixtures.log_density[order[at]])
            peak = max(peak, chances[at])
        for at in range(first, end):
            total += exp(chances[at] - peak) * (sizes[order[at]] or prior.between / N_SPARE)
            chances[at] = total
        at, mark = first, total * uniform(stream)
        while at < end - 1 and chances[at] <= mark:
            at += 1
        cluster = cluster_of[group] = order[at]
        sizes[cluster] += 1
        if cluster != own:
            _count(nodes, mixtures, group, cluster, 1.0)
            if own >= 0:
                _count(nodes, mixtures, group, own, -1.0)
        if at < N_SPARE:
            order[at], order[end], end = order[end], cluster, end + 1
            draw_cluster(prior, nodes, mixtures, order[at], stream)
