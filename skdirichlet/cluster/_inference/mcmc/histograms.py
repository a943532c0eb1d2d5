"""A rough approximation to the model, in which a cluster is a histogram with a Dirichlet prior.

Its marginal likelihood is a few table look-ups, so it can say which moves of groups are worth the
real model's time. It shapes proposals only, unless the outcome is categorical: then it is exact.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.cluster.vq import vq

from skdirichlet._numerics.compile import as_index, inlined, lean_kernel, subroutine
from skdirichlet._numerics.stream import Stream, stream_of, uniform
from skdirichlet._numerics.vector_math import exp
from skdirichlet.cluster._model.defaults import spread, tame
from skdirichlet.cluster._model.model import NestedModel
from skdirichlet.cluster._model.ordering import spatial_order
from skdirichlet.cluster._model.records import POISSON, TableFull

_CELLS = (4, 8, 16)  # coarse cells see a shift with little noise, and fine ones see a small bump
_LARGE_GROUPS = 200  # rows in the usual group, from which twice as many cells serve better
_STRENGTHS = (0, 8, 16, 32, 64)  # imaginary rows, spread like all the real ones
_SAMPLE = 5000  # rows that place the cells: over a hundred for each
# The share of proposals to a single group that ignore the histograms. They see a large group well.
_UNINFORMED, _UNINFORMED_ROWS = 0.05, 3.0


class Histograms(NamedTuple):
    """`counts` is (group, cell), with the total as its last column.

    The prior is flat, updated by the imaginary rows in `prior`, which is laid out like a group.
    With no table of `log_factorial`, each cell has that `shape` in place of 1.
    """

    counts: np.ndarray
    prior: np.ndarray
    log_factorial: np.ndarray
    shape: float = 1.0


def _imaginary_rows(counts: np.ndarray) -> np.ndarray:
    """The prior that best explains the groups, were each a cluster. Groups are seldom far apart."""
    pooled = counts.sum(axis=0)
    priors = (np.outer(_STRENGTHS, pooled) / pooled[-1]).round().astype(np.int64)
    priors[:, -1] = priors[:, :-1].sum(axis=1)
    shapes = priors + np.append(np.ones(len(pooled) - 1), len(pooled) - 1)
    rises = [(special.gammaln(one + counts) - special.gammaln(one)).sum(axis=0) for one in shapes]
    return priors[np.argmax([rise[:-1].sum() - rise[-1] for rise in rises])]


def make_histograms(model: NestedModel) -> list[Histograms]:
    """The groups' residuals, counted in k-means cells at several resolutions.

    Under a random intercept they are counted again about their groups' means, to show shape alone.
    """
    residuals = tame(model.outcomes - model.fixed_part(model.first_coef))
    if model.base.family == POISSON:  # the root steadies a count's variance
        return _count_cells(model, np.sqrt(model.outcomes[:, :1] / model.outcomes[:, 1:]))
    found = _count_cells(model, residuals)
    if model.has_effects:
        found += _count_cells(
            model, residuals - model.group_means(residuals[:, 0])[model.group, None]
        )
    return found


def _count_cells(model: NestedModel, residuals: np.ndarray) -> list[Histograms]:
    points = (residuals - residuals.mean(axis=0)) / spread(residuals)
    sample = points[model.by_position[:: -(-model.n_rows // _SAMPLE)]]
    sample = sample[spatial_order(sample)]
    log_factorial = special.gammaln(
        np.arange(model.n_rows + 4 * max(_CELLS) + max(_STRENGTHS)) + 1.0
    )
    found = []
    finer = residuals.shape[1] > 1 or np.median(np.diff(model.starts)) >= _LARGE_GROUPS
    for n_cells in np.multiply(_CELLS, 1 + finer):
        centres = sample[np.linspace(0, len(sample) - 1, 2 * n_cells + 1).astype(int)[1::2]]
        for _ in range(20):
            cell = vq(sample, centres)[0]
            for taken in np.unique(cell):
                centres[taken] = sample[cell == taken].mean(axis=0)
        taken, cell = np.unique(vq(points, centres)[0], return_inverse=True)
        counts = np.zeros((model.n_groups, len(taken) + 1), np.int32)
        np.add.at(counts, (model.group, cell), 1)
        counts[:, -1] = np.diff(model.starts)
        found.append(Histograms(counts, _imaginary_rows(counts), log_factorial))
    return found


@inlined
def tally(counts: np.ndarray, totals: np.ndarray, sign: float) -> None:
    """Add a group's counts to a cluster's, or take them out."""
    for cell in range(len(counts)):
        totals[cell] += int(sign) * counts[cell]


@subroutine
def _log_rising(start: float, count: int) -> float:
    return math.lgamma(start + count) - math.lgamma(start) if count else 0.0


@inlined
def log_fit(histograms: Histograms, group: int, totals: np.ndarray) -> float:
    """The log probability of a group's cells, given the counts in a cluster."""
    counts, _, log_factorial, shape = histograms
    n_cells = counts.shape[1] - 1
    if not len(log_factorial):
        result = -_log_rising(n_cells * shape + totals[n_cells], counts[group, n_cells])
        for cell in range(n_cells):
            result += _log_rising(shape + totals[cell], counts[group, cell])
        return result
    before = totals[n_cells] + n_cells - 1
    result = log_factorial[before] - log_factorial[before + counts[group, n_cells]]
    for cell in range(n_cells):
        before = totals[cell]
        result += log_factorial[before + counts[group, cell]] - log_factorial[before]
    return result


class Proposals(NamedTuple):
    """The partition of the groups, as the approximation sees it while single groups move."""

    histograms: Histograms
    movers: np.ndarray
    cluster_of: np.ndarray
    concentration: float
    discount: float
    is_pooled: bool
    sizes: np.ndarray  # by cluster: its groups
    totals: np.ndarray  # (cluster, cell)
    chance: np.ndarray  # by cluster: that of being proposed


def make_proposals(
    histograms: Histograms,
    cluster_of: np.ndarray,
    n_clusters: int,
    urn: tuple[float, float],
    free: np.ndarray,
    is_pooled: bool = False,
) -> Proposals:
    """For the `free` groups, whose `cluster_of` changes in place. `urn` is the two parameters."""
    n_cells = histograms.counts.shape[1]
    cells = cluster_of[:, None] * n_cells + np.arange(n_cells)
    totals = np.bincount(cells.ravel(), histograms.counts.ravel(), n_clusters * n_cells)
    return Proposals(
        histograms,
        np.flatnonzero(free),
        cluster_of,
        float(urn[0]),
        urn[1],
        is_pooled,
        np.bincount(cluster_of, minlength=n_clusters),
        totals.astype(np.int64).reshape(n_clusters, n_cells) + histograms.prior,
        np.empty(n_clusters),
    )


@inlined
def propose_cluster(proposals: Proposals, group: int, stream: Stream) -> tuple[int, float]:
    """Take a group out, and draw a cluster for it by the other groups' clusters alone.

    Also returns the log of the prior odds of that cluster against its own, over the proposal's.
    """
    sizes, chance, own = proposals.sizes, proposals.chance, proposals.cluster_of[group]
    sizes[own] -= 1
    tally(proposals.histograms.counts[group], proposals.totals[own], -1.0)
    vacant, n_choices, peak, total = -1 if sizes[own] else own, 0, -1e300, 0.0
    for cluster in range(len(sizes)):
        if vacant < 0 and sizes[cluster] == 0:
            vacant = cluster
        if sizes[cluster] or cluster == vacant:
            chance[cluster] = log_fit(proposals.histograms, group, proposals.totals[cluster])
            peak, n_choices = max(peak, chance[cluster]), n_choices + 1
    if vacant < 0:
        raise TableFull
    discount = proposals.discount
    new = proposals.concentration + discount * (n_choices - 1)  # the new-cluster weight
    mean_fit = 0.0
    for cluster in range(len(sizes)):
        if sizes[cluster]:
            fit = exp(chance[cluster] - peak)
            chance[cluster], mean_fit = (
                fit * (sizes[cluster] - discount),
                mean_fit + fit / n_choices,
            )
            total += chance[cluster]
    # A new cluster draws on the same pool, so it fits about as well as an old one picked at random.
    chance[vacant] = new * (exp(chance[vacant] - peak) + mean_fit * proposals.is_pooled)
    total += chance[vacant]
    left, target = uniform(stream), own
    uninformed = min(_UNINFORMED, _UNINFORMED_ROWS / proposals.histograms.counts[group, -1])
    for cluster in range(len(sizes)):
        if sizes[cluster] or cluster == vacant:
            chance[cluster] = (1 - uninformed) * chance[cluster] / total + uninformed / n_choices
            target = cluster if left >= 0 else target
            left -= chance[cluster]
    odds = sizes[target] - discount if sizes[target] else new
    odds /= sizes[own] - discount if sizes[own] else new
    return target, math.log(odds * chance[own] / chance[target])


@inlined
def assign_group(proposals: Proposals, group: int, cluster: int) -> None:
    """Put a group that `propose_cluster` took out in a cluster."""
    proposals.cluster_of[group] = cluster
    proposals.sizes[cluster] += 1
    tally(proposals.histograms.counts[group], proposals.totals[cluster], 1.0)


class _Allocation(NamedTuple):
    """Groups in the order of allocation, the anchors first, and the side of each."""

    order: np.ndarray
    side: np.ndarray  # by group; -1 where it is still to be drawn
    free: np.ndarray
    totals: np.ndarray  # (side, cell)
    both: np.ndarray  # by cell


@lean_kernel
def _allocate(
    histograms: Histograms, allocation: _Allocation, stream: Stream
) -> tuple[float, float]:
    n_second, log_proposal, log_factor = 0, 0.0, 0.0
    for at in range(len(allocation.order)):
        group, chosen = allocation.order[at], as_index(at == 1)
        fit = log_fit(histograms, group, allocation.totals[0])
        gap = log_fit(histograms, group, allocation.totals[1]) - fit
        if at >= 2 and allocation.free[group]:
            # Bounded, so that the approximation cannot rule out what the real model likes.
            odds = exp(min(max(gap, -12.0), 12.0)) * n_second / (at - n_second)
            chosen = allocation.side[group]
            if chosen < 0:
                chosen = as_index(uniform(stream) * (1 + odds) < odds)
            log_proposal += math.log((odds if chosen else 1.0) / (1 + odds))
        log_factor += fit + chosen * gap - log_fit(histograms, group, allocation.both)
        tally(histograms.counts[group], allocation.totals[chosen], 1.0)
        tally(histograms.counts[group], allocation.both, 1.0)
        allocation.side[group], n_second = chosen, n_second + chosen
    return log_proposal, log_factor


def allocate_groups(
    histograms: Histograms,
    cluster_of: np.ndarray,
    free: np.ndarray,
    anchors: tuple[int, int],
    rng: np.random.Generator,
) -> tuple[np.ndarray, float, float]:
    """Allocate the groups in the clusters of the two `anchors` to those two, in a random order.

    If they share a cluster the allocation is drawn; otherwise it is the present one. A group that
    is not `free` goes with the first. Returns each group's side (0, 1, or -1 in other clusters),
    the allocation's log probability, and its approximate log Bayes factor against one cluster.
    """
    (first, second), side = anchors, np.full(len(cluster_of), -1)
    involved = cluster_of == cluster_of[first]
    if not involved[second]:
        side[involved], side[cluster_of == cluster_of[second]] = 0, 1
        involved = side >= 0
    keys = rng.random(len(involved)) + ~involved
    keys[first], keys[second] = -2.0, -1.0
    order, totals = keys.argsort()[: involved.sum()], np.array([histograms.prior] * 3)
    allocation = _Allocation(order, side, free, totals[:2], totals[2])
    return side, *_allocate(histograms, allocation, stream_of(rng))


def log_split_prior(
    side: np.ndarray, n_merged: int, concentration: float, discount: float
) -> float:
    """The prior odds of the two sides against one cluster, which would be one of `n_merged`."""
    _, first, second = (np.bincount(side + 1) - discount).tolist()
    log_sizes = math.lgamma(first) + math.lgamma(second) - math.lgamma(first + second + discount)
    return math.log(concentration + discount * n_merged) + log_sizes - math.lgamma(1 - discount)
