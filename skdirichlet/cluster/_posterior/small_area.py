"""How far groups stray from their clusters, which the model takes to be not at all.

Distributions that are close get merged, and then share one narrow interval between their true
values. Permuting a cluster's rows shows how much its groups' statistics would differ by
chance. What is left over is the variance of a small-area model (Fay and Herriot 1979), which says
how far to move a group toward its own rows, and how much variance to add.
"""

from __future__ import annotations

from typing import TypedDict

import numpy as np
from scipy import special

from skdirichlet.cluster._model.records import CATEGORY, NORMAL, POISSON
from skdirichlet.cluster._posterior.descriptions import QUANTILES

_N_PERMUTATIONS = 40  # a variance to about 20%, which is then averaged over all groups


class Deviations(TypedDict):
    """Each is (group, outcome, statistic)."""

    shift: np.ndarray
    sd: np.ndarray


def measure_deviations(outcomes: np.ndarray, codes: np.ndarray, labels: np.ndarray) -> Deviations:
    """From outcomes net of the covariates, each row's group, and each group's cluster."""
    shift, sd = np.stack([_of_outcome(values, codes, labels) for values in outcomes.T], axis=2)
    return Deviations(shift=shift, sd=sd)


def _of_outcome(values: np.ndarray, codes: np.ndarray, labels: np.ndarray) -> np.ndarray:
    order, rng = np.lexsort((codes, values, labels[codes])), np.random.default_rng(0)
    values, codes, sizes = values[order], codes[order], np.bincount(codes)
    clusters = np.split(codes, np.cumsum(np.bincount(labels, sizes))[:-1].astype(int))
    permuted = np.array(
        [
            _statistics(values, np.concatenate([rng.permutation(each) for each in clusters]), sizes)
            for _ in range(_N_PERMUTATIONS)
        ]
    )
    # One excess serves all the clusters, as a share of each one's variance.
    scale = _statistics(values, labels[codes], np.bincount(labels[codes]))[labels, 1:2] ** 2
    return _small_area(_statistics(values, codes, sizes), permuted, scale, sizes, labels)


def category_deviations(counts: np.ndarray, labels: np.ndarray) -> Deviations:
    """The same for the chances of categories, from the counts (group, category)."""
    sizes, rng = counts.sum(axis=1, keepdims=True), np.random.default_rng(0)
    totals = np.transpose([np.bincount(labels, own) for own in counts.T]).astype(np.int64)[labels]
    whole = totals.sum(axis=1, keepdims=True)
    permuted = rng.hypergeometric(totals, whole - totals, sizes, (_N_PERMUTATIONS, *counts.shape))
    scale = totals / whole * (1 - totals / whole)
    shift, sd = _small_area(counts / sizes, permuted / sizes, scale, sizes[:, 0], labels)[
        :, :, None
    ]
    return Deviations(shift=shift, sd=sd)


def _small_area(
    own: np.ndarray, permuted: np.ndarray, scale: np.ndarray, sizes: np.ndarray, labels: np.ndarray
) -> np.ndarray:
    """The shift and sd of each (group, statistic), from its `own` value and those by chance."""
    gaps = np.array([own, *permuted]) - permuted.mean(axis=0)
    gap, chance = gaps[0], permuted.var(axis=0, ddof=1)
    weights = sizes[:, None] * (np.bincount(labels)[labels, None] > 1) * (scale > 0)
    weights = weights / np.maximum(weights.sum(axis=0), 1) / np.where(scale > 0, scale, 1.0)
    found = np.sum(weights * (gaps**2 - chance), axis=1)
    excess = scale * _expected_square(found[0], found[1:].std(axis=0))
    trust = np.divide(excess, excess + chance, out=np.zeros(gap.shape), where=excess > 0)
    return np.array([trust * gap, np.sqrt(trust * chance)])


def _expected_square(estimates: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The posterior mean of a variance, given a normal estimate and a flat prior on its root.

    The estimate itself, cut off at 0, would too often claim that there is no excess at all.
    """
    squares = np.linspace(0, 1, 400)[:, None] ** 2 * (np.maximum(estimates, 0) + 5 * errors)
    gaps = np.divide(squares - estimates, errors, out=np.zeros(squares.shape), where=errors > 0)
    return np.sum(special.softmax(-(gaps**2) / 2, axis=0) * squares, axis=0)


def _statistics(values: np.ndarray, codes: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """(group, statistic), for values that rise within each group."""
    mean = np.bincount(codes, values) / sizes
    sd = np.sqrt(np.bincount(codes, (values - mean[codes]) ** 2) / sizes)
    ranks = np.outer(sizes, list(QUANTILES.values())).astype(int)
    rising = values[np.argsort(codes, kind="stable")]
    return np.column_stack([mean, sd, rising[(np.cumsum(sizes) - sizes)[:, None] + ranks]])


def widen(
    intervals: np.ndarray, deviations: Deviations, level: float, family: int = NORMAL
) -> np.ndarray:
    """Stretch each (median, lower, upper) to hold the small-area model's interval too."""
    median, lower, upper = np.moveaxis(intervals, -1, 0)
    centre, reach = median + deviations["shift"], special.ndtri((1 + level) / 2) * deviations["sd"]
    low = np.minimum(lower, centre - np.hypot(median - lower, reach))
    low[..., 1] = np.maximum(low[..., 1], 0.0)  # an sd
    found = np.stack([median, low, np.maximum(upper, centre + np.hypot(upper - median, reach))], -1)
    return np.clip(
        found, 0 if family in (POISSON, CATEGORY) else -np.inf, 1 if family == CATEGORY else np.inf
    )
