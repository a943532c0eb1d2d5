"""Warnings for clusters that say more about the model than about the groups."""

from __future__ import annotations

import numpy as np
from scipy import stats

from skdirichlet._table import warn
from skdirichlet.cluster._model.screening import name_value

_N_BINS = 4  # quartiles, so that a group of 20 rows expects the 5 in each that a chi-square needs
_SIGNIFICANT = 1e-3  # so that one sound fit in a thousand is flagged
_DECISIVE = 10.0  # a log Bayes factor that the prior's scale should not supply unnoticed
_NARROW = 0.04  # of the base prior's scale: a fifth of its sd


def groups_differ(values: np.ndarray, codes: np.ndarray, labels: np.ndarray) -> bool:
    """Whether the groups of a cluster share out its quartiles more unevenly than chance would."""
    statistic, df = 0.0, 0
    for cluster in np.flatnonzero(np.bincount(labels) > 1):
        rows = labels[codes] == cluster
        edges = np.quantile(values[rows], np.arange(1, _N_BINS) / _N_BINS)
        # A tie at an edge gets a bin of its own.
        bins = sum(np.searchsorted(edges, values[rows], side) for side in ("left", "right"))
        counts = stats.contingency.crosstab(codes[rows], bins).count
        expected = stats.contingency.expected_freq(counts)
        statistic += ((counts - expected) ** 2 / expected).sum()
        df += (counts.shape[0] - 1) * (counts.shape[1] - 1)
    return df > 0 and stats.chi2.sf(statistic, df) < _SIGNIFICANT


def warn_if_scale_merges(
    name: str,
    outcome: np.ndarray,
    residuals: np.ndarray,
    components: np.ndarray,
    grouping: tuple[np.ndarray, np.ndarray],
    scale: float,
) -> None:
    """Say when unlike groups share a cluster, and components far narrower than the prior are why.

    A component of n rows has a variance of at least about `scale` / n. Where the rows are tighter
    than that, two clusters' copies of it fit worse than one with all the rows, whatever the other
    rows say. `components` are one draw's, and `grouping` is each row's group and each group's
    cluster.
    """
    sizes = np.maximum(np.bincount(components), 1)
    means = np.bincount(components, residuals) / sizes
    scatter = np.bincount(components, (residuals - means[components]) ** 2) / scale
    is_narrow = scatter < _NARROW * (sizes - 1)
    cost = sizes / 2 * np.log((2 + scatter) / (1 + scatter))  # of cutting a component in half
    if cost[is_narrow].sum() < _DECISIVE or not groups_differ(residuals, *grouping):
        return
    narrow = outcome[is_narrow[components]]
    value, count = stats.mode(narrow)
    if 2 * count > len(narrow):
        where = f"is exactly {name_value(value)} in {count:,} of {len(outcome):,} rows"
        remedy = (
            "Set shared_concentration=Gamma(2, 1), so that all clusters share that value, or "
            "cluster the other rows by themselves"
        )
    else:
        low, high = np.quantile(narrow, [0.05, 0.95])
        where = (
            f"runs from {name_value(outcome.min())} to {name_value(outcome.max())}, but most of "
            f"{len(narrow):,} rows are packed tightly between {low:.4g} and {high:.4g}"
        )
        remedy = (
            "Take logs of a skewed outcome, drop any code for a missing value, or give a "
            "`base_prior` with a smaller scale"
        )
    warn(
        f"Groups that plainly differ have been merged. The outcome {name!r} {where}. That is far "
        f"narrower than `base_prior` expects, which favours large clusters. {remedy}."
    )
