"""A rough stand-in for the model, in which a cluster is a histogram with a flat Dirichlet prior.

Its marginal likelihood is a few table look-ups, so it can say which moves of groups are worth the
real model's time. It shapes proposals only, never the posterior.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.cluster.vq import vq

from skdirichlet._numerics.compile import inlined, kernel
from skdirichlet.cluster._model.defaults import spread, tame
from skdirichlet.cluster._model.model import NestedModel

_CELLS = (4, 8, 16)  # coarse cells see a shift with little noise, and fine ones see a small bump
_SAMPLE = 5000  # rows that place the cells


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


@kernel
def deal_groups(
    histograms: Histograms,
    cluster_of: np.ndarray,
    free: np.ndarray,
    first: int,
    second: int,
    side: np.ndarray,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Deal the groups in the clusters of `first` and `second` to those two, in a random order.

    If they share a cluster the deal is drawn; otherwise it is the present one. A group that is not
    `free` goes with `first`. `side` gets 0 or 1, and -1 for other clusters' groups. Returns the log
    probability of the deal, and the stand-in's log Bayes factor for it against one cluster.
    """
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
    n_second, log_proposal, log_factor = 0, 0.0, 0.0
    for at in range(n):
        group, chosen = order[at], int(at == 1)
        fit = log_fit(histograms, group, totals[0])
        gap = log_fit(histograms, group, totals[1]) - fit
        if at >= 2 and free[group]:
            # Bounded, so that the stand-in cannot rule out a deal that the real model likes.
            odds = np.exp(min(max(gap, -12.0), 12.0)) * n_second / (at - n_second)
            drawn = rng.random() * (1 + odds) < odds
            chosen = int(drawn if one == other else cluster_of[group] == other)
            log_proposal += np.log((odds if chosen else 1.0) / (1 + odds))
        log_factor += fit + chosen * gap - log_fit(histograms, group, totals[2])
        tally(histograms.counts[group], totals[chosen], 1.0)
        tally(histograms.counts[group], totals[2], 1.0)
        side[group], n_second = chosen, n_second + chosen
    return log_proposal, log_factor
