"""Warnings for clusters that say more about the model than about the groups."""

from __future__ import annotations

import numpy as np
from scipy import special, stats

from skdirichlet._table import warn
from skdirichlet.cluster._model.screening import name_value

_N_BINS = 4  # quartiles, so that a group of 20 rows expects the 5 in each that a chi-square needs
_SIGNIFICANT = 1e-3  # so that one sound fit in a thousand is flagged
_DECISIVE = 10.0  # a log Bayes factor that the prior's scale should not supply unnoticed
_FEWEST_GROUPS = 10  # fewer means cannot show how they are spread
_SHAPE_SHARE = 0.1  # of the clusters' differences may be left once the levels are taken out
_NARROW = 0.04  # of the base prior's scale: a fifth of its sd


def _chi_square(values: np.ndarray, units: np.ndarray) -> tuple[float, int]:
    """Pearson's statistic for how evenly some units share out the quartiles, and its df."""
    edges = np.quantile(values, np.arange(1, _N_BINS) / _N_BINS)
    # A tie at an edge gets a bin of its own.
    bins = np.searchsorted(edges, values, "left") + np.searchsorted(edges, values, "right")
    counts = np.bincount(
        units * 2 * _N_BINS + bins, minlength=(units.max() + 1) * 2 * _N_BINS
    ).reshape(-1, 2 * _N_BINS)
    counts = counts[counts.any(axis=1)][:, counts.any(axis=0)]
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / len(values)
    return ((counts - expected) ** 2 / expected).sum(), (len(counts) - 1) * (counts.shape[1] - 1)


def groups_differ(values: np.ndarray, codes: np.ndarray, labels: np.ndarray) -> bool:
    """Whether the groups of a cluster differ by more than chance."""
    clusters = [labels[codes] == cluster for cluster in range(labels.max() + 1)]
    statistic, df = np.sum([_chi_square(values[rows], codes[rows]) for rows in clusters], axis=0)
    return df > 0 and stats.chi2.sf(statistic, df) < _SIGNIFICANT


def warn_if_continuum(values: np.ndarray, codes: np.ndarray, labels: np.ndarray) -> None:
    """Say when the clusters have one shape, and a normal explains their groups' means as well.

    The two accounts of the means are compared by Schwarz's criterion.
    """
    sizes, n_clusters = np.bincount(codes), int(labels.max()) + 1
    if n_clusters < 2 or len(labels) < _FEWEST_GROUPS or len(values) < 2 * len(labels):
        return
    means, cluster = np.bincount(codes, values) / sizes, labels[codes]
    centred = values - means[codes]
    (shape, df), (whole, _) = _chi_square(centred, cluster), _chi_square(values, cluster)
    if shape - df > _SHAPE_SHARE * whole or not centred.any():
        return
    noise = centred @ centred / (len(values) - len(labels)) / sizes
    levels = np.bincount(cluster, values) / np.bincount(cluster)
    terms = stats.norm.logpdf(means, levels[:, None], np.sqrt(noise))
    kinds = special.logsumexp(terms, b=np.bincount(labels)[:, None] / len(labels), axis=0).sum()
    variances = noise + np.linspace(0, 1.5 * means.var(), 60)[:, None]
    centres = np.average(means + 0 * variances, weights=1 / variances, axis=1)[:, None]
    continuum = stats.norm.logpdf(means, centres, np.sqrt(variances)).sum(axis=1).max()
    if kinds - (2 * n_clusters - 3) / 2 * np.log(len(labels)) < continuum:
        warn(
            f"The {n_clusters} clusters look like slices of one continuum: they have about the "
            "same shape, and their groups' means are spread like one normal. Set "
            "random_intercept=True, which lets groups differ a little in level, and rank the two "
            "fits with compare_models."
        )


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
