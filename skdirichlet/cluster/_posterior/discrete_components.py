"""`components()` for counts and categories: what `projection` does for normals."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from skdirichlet._core.particles import resample
from skdirichlet.cluster._model.components import discrete
from skdirichlet.cluster._model.records import COUNT, WEIGHT
from skdirichlet.cluster._posterior.kept import Mixtures, table_of
from skdirichlet.cluster._posterior.projection import LEAST_WEIGHT

_POINTS = 2048  # counts from each cluster, evenly spread; more would only show the draws' noise
_MOST_RATES = 12  # a smooth distribution of rates is matched by far fewer
_STEPS = 300  # of EM, which is slow where Poissons overlap, and cheap on distinct counts


def _mean_tables(
    mixtures: Mixtures, shares: dict[int, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """All the draws' records, and each summary cluster's weights on them."""
    records, weights = [], []
    for draw, own in shares.items():
        for k, column in enumerate(own.T):
            records.append(table_of(mixtures, mixtures["first"][draw] + k))
            weights.append(np.outer(column, records[-1][:, WEIGHT] / records[-1][:, WEIGHT].sum()))
    return np.concatenate(records), np.hstack(weights) / len(shares)


def _fit_rates(counts: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weights (cluster, rate) and rates, for `rows` (cluster, count), by Schwarz's criterion."""
    best: tuple[np.ndarray, np.ndarray] = np.empty(0), np.empty(0)
    least, share = np.inf, rows.sum(axis=0).cumsum() / rows.sum()
    for n_rates in range(1, _MOST_RATES + 1):
        low, high = np.sqrt(counts[np.searchsorted(share, [0.02, 0.98])])
        rates = np.linspace(low, high, 2 * n_rates + 1)[1::2] ** 2 + 0.1 * np.arange(1, n_rates + 1)
        weights = np.full((len(rows), n_rates), 1 / n_rates)
        for _ in range(_STEPS):
            logs = special.xlogy(counts, rates[:, None]) - rates[:, None]
            terms = weights[:, :, None] * np.exp(logs - logs.max(axis=0)) + 1e-300
            fit = np.sum(rows * (np.log(terms.sum(axis=1)) + logs.max(axis=0)))
            terms *= rows[:, None] / terms.sum(axis=1, keepdims=True)
            weights = terms.sum(axis=2) / rows.sum(axis=1, keepdims=True)
            rates = terms.sum(axis=0) @ counts / (terms.sum(axis=(0, 2)) + 1e-300)
        loss = (n_rates + (weights > LEAST_WEIGHT).sum()) * np.log(max(rows.sum(), 3)) / 2 - fit
        if loss < least:
            best, least = (weights, rates), loss
        elif n_rates > len(best[1]) + 1:  # two more have not helped
            break
    return best


def discrete_components(
    mixtures: Mixtures,
    shares: dict[int, np.ndarray],
    sizes: np.ndarray,
    at: np.ndarray,
    categories: Any,
) -> pd.DataFrame:
    """From each draw's `shares` (summary cluster, mixture), for clusters with these rows."""
    (records, weights), found = _mean_tables(mixtures, shares), []
    if categories is not None:
        chances = weights @ discrete.chances(records, len(categories))
        for cluster, component in np.ndindex(chances.shape):
            found.append((cluster, component, chances[cluster, component], categories[component]))
        return pd.DataFrame(found, columns=["cluster", "component", "weight", "category"])

    # Record 0's rate is only the prior's mean, and would pass for a component.
    weights, rng = weights * (records[:, COUNT] > 0), np.random.default_rng(0)
    means = at[0] * discrete.mean_rates(records)
    order, places = np.argsort(means), stats.qmc.Sobol(1, seed=rng).random(_POINTS)[:, 0].clip(1e-9)
    chosen = [order[resample(np.log(own[order] + 1e-300), _POINTS, rng)] for own in weights]
    counts, cell = np.unique(
        stats.poisson.ppf(places, means[np.array(chosen)]), return_inverse=True
    )
    rows = np.array(
        [np.bincount(own, minlength=len(counts)) for own in cell.reshape(len(sizes), -1)]
    )
    rows = rows * np.minimum(sizes, _POINTS)[:, None] / _POINTS
    for clusters in np.array_split(np.arange(len(sizes)), 1 if "pool" in mixtures else len(sizes)):
        own, rates = _fit_rates(counts, rows[clusters])
        order = np.argsort(-sizes[clusters] @ own, kind="stable")
        for cluster, listed in zip(
            clusters, np.where(own >= LEAST_WEIGHT, own, 0)[:, order], strict=True
        ):
            for k in np.flatnonzero(listed):
                found.append((cluster, k, listed[k] / listed.sum(), rates[order[k]] / at[0]))
    return pd.DataFrame(found, columns=["cluster", "component", "weight", "rate"])
