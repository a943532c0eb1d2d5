"""A rough stand-in for the model, in which a cluster is a histogram with a flat Dirichlet prior.

Its marginal likelihood is a few table look-ups, so it can say which moves of groups are worth the
real model's time. It shapes proposals only, never the posterior.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.cluster.vq import vq

from skdirichlet._numerics.compile import inlined, kernel
from skdirichlet._numerics.vector_math import exp
from skdirichlet.cluster._model.components import Crowded
from skdirichlet.cluster._model.defaults import spread, tame
from skdirichlet.cluster._model.model import NestedModel

_CELLS = (4, 8, 16)  # coarse cells see a shift with little noise, and fine ones see a small bump
_SAMPLE = 5000  # rows that place the cells
_BLIND = 0.05  # the share of offers to a single group that ignore the histograms


class Histograms(NamedTuple):
    """`counts` is (group, cell), with the total as its last column."""

    counts: np.ndarray
    log_factorial: np.ndarray


def make_histograms(model: NestedModel) -> list[Histograms]:
    """The groups' residuals, counted in k-means cells at several resolutions."""
    residuals = tame(model.outcomes - model.effect(model.first_coef))
    points = (residuals - residuals.mean(axis=0)) / spread(residuals)
    sample = points[model.by_position[:: -(-model.n_rows // _SAMPLE)]]
    log_factorial = special.gammaln(np.arange(model.n_rows + 4 * max(_CELLS)) + 1.0)
    found = []
    for n_cells in np.multiply(_CELLS, min(model.base.d, 2)):
        centres = sample[np.linspace(0, len(sample) - 1, 2 * n_cells + 1).astype(int)[1::2]]
        for _ in range(20):
            cell = vq(sample, centres)[0]
            for taken in np.unique(cell):
                centres[taken] = sample[cell == taken].mean(axis=0)
        taken, cell = np.unique(vq(points, centres)[0], return_inverse=True)
        counts = np.zeros((model.n_groups, len(taken) + 1), np.int32)
        np.add.at(counts, (model.group, cell), 1)
        counts[:, -1] = np.diff(model.starts)
        found.append(Histograms(counts, log_factorial))
    return found


@inlined
def tally(counts: np.ndarray, totals: np.ndarray, sign: float) -> None:
    """Add a group's counts to a cluster's, or take them out."""
    for cell in range(len(counts)):
        totals[cell] += int(sign) * counts[cell]


@inlined
def log_fit(histograms: Histograms, group: int, totals: np.ndarray) -> float:
    """The log probability of a group's cells, given the counts in a cluster."""
    counts, log_factorial = histograms
    n_cells = counts.shape[1] - 1
    before = totals[n_cells] + n_cells - 1
    result = log_factorial[before] - log_factorial[before + counts[group, n_cells]]
    for cell in range(n_cells):
        before = totals[cell]
        result += log_factorial[before + counts[group, cell]] - log_factorial[before]
    return result


class Offers(NamedTuple):
    """The partition of the groups, as the stand-in sees it while single groups move."""

    histograms: Histograms
    starts: np.ndarray
    every_row: np.ndarray
    movers: np.ndarray
    cluster_of: np.ndarray
    concentration: float
    sizes: np.ndarray  # by cluster: its groups
    totals: np.ndarray  # (cluster, cell)
    chance: np.ndarray  # by cluster: that of being offered


def make_offers(
    model: NestedModel,
    histograms: Histograms,
    cluster_of: np.ndarray,
    n_clusters: int,
    free: np.ndarray,
    concentration: float,
) -> Offers:
    """`n_clusters` counts the vacant ones too. `cluster_of` will be changed in place."""
    n_cells = histograms.counts.shape[1]
    cells = cluster_of[:, None] * n_cells + np.arange(n_cells)
    totals = np.bincount(cells.ravel(), histograms.counts.ravel(), n_clusters * n_cells)
    return Offers(
        histograms,
        model.starts,
        np.arange(model.n_rows),
        np.flatnonzero(free),
        cluster_of,
        concentration,
        np.bincount(cluster_of, minlength=n_clusters),
        totals.astype(np.int64).reshape(n_clusters, n_cells),
        np.empty(n_clusters),
    )


@inlined
def offer_cluster(offers: Offers, group: int, rng: np.random.Generator) -> tuple[int, float]:
    """Unseat a group, and draw a cluster for it by the other groups' clusters alone.

    Also returns the log of the prior odds of that cluster against its own, over the offer's odds.
    """
    sizes, chance, own = offers.sizes, offers.chance, offers.cluster_of[group]
    sizes[own] -= 1
    tally(offers.histograms.counts[group], offers.totals[own], -1.0)
    vacant, n_choices, peak, total = -1 if sizes[own] else own, 0, -1e300, 0.0
    for cluster in range(len(sizes)):
        if vacant < 0 and sizes[cluster] == 0:
            vacant = cluster
        if sizes[cluster] or cluster == vacant:
            chance[cluster] = log_fit(offers.histograms, group, offers.totals[cluster])
            peak, n_choices = max(peak, chance[cluster]), n_choices + 1
    if vacant < 0:
        raise Crowded
    for cluster in range(len(sizes)):
        if sizes[cluster] or cluster == vacant:
            chance[cluster] = exp(chance[cluster] - peak) * (sizes[cluster] or offers.concentration)
            total += chance[cluster]
    left, target = rng.random(), own
    for cluster in range(len(sizes)):
        if sizes[cluster] or cluster == vacant:
            chance[cluster] = (1 - _BLIND) * chance[cluster] / total + _BLIND / n_choices
            target = cluster if left >= 0 else target
            left -= chance[cluster]
    odds = (sizes[target] or offers.concentration) / (sizes[own] or offers.concentration)
    return target, math.log(odds * chance[own] / chance[target])


@inlined
def seat_group(offers: Offers, group: int, cluster: int) -> None:
    """Put a group that `offer_cluster` unseated in a cluster."""
    offers.cluster_of[group] = cluster
    offers.sizes[cluster] += 1
    tally(offers.histograms.counts[group], offers.totals[cluster], 1.0)


@kernel
def deal_groups(
    histograms: Histograms,
    cluster_of: np.ndarray,
    free: np.ndarray,
    anchors: tuple[int, int],
    side: np.ndarray,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Deal the groups in the clusters of the two `anchors` to those two, in a random order.

    If they share a cluster the deal is drawn; otherwise it is the present one. A group that is not
    `free` goes with the first. `side` gets 0 or 1, and -1 for other clusters' groups. Returns the
    log probability of the deal, and the stand-in's log Bayes factor for it against one cluster.
    """
    first, second = anchors
    one, other = cluster_of[first], cluster_of[second]
    order, n = np.empty(len(side), np.int64), 2
    order[0], order[1] = first, second
    for group in range(len(side)):
        side[group] = -1
        if group not in (first, second) and cluster_of[group] in (one, other):
            at = 2 + int(rng.random() * (n - 1))
            order[n] = order[at]
            order[at], n = group, n + 1
    totals = np.zeros((3, histograms.counts.shape[1]), np.int64)
    with_first, with_second, with_either = totals[0], totals[1], totals[2]
    n_second, log_proposal, log_factor = 0, 0.0, 0.0
    for at in range(n):
        group, chosen = order[at], int(at == 1)
        fit = log_fit(histograms, group, with_first)
        gap = log_fit(histograms, group, with_second) - fit
        if at >= 2 and free[group]:
            # Bounded, so that the stand-in cannot rule out a deal that the real model likes.
            odds = np.exp(min(max(gap, -12.0), 12.0)) * n_second / (at - n_second)
            drawn = rng.random() * (1 + odds) < odds
            chosen = int(drawn if one == other else cluster_of[group] == other)
            log_proposal += np.log((odds if chosen else 1.0) / (1 + odds))
        log_factor += fit + chosen * gap - log_fit(histograms, group, with_either)
        tally(histograms.counts[group], with_second if chosen else with_first, 1.0)
        tally(histograms.counts[group], with_either, 1.0)
        side[group], n_second = chosen, n_second + chosen
    return log_proposal, log_factor
