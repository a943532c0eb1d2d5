"""The mean, sd and quantiles of groups' and clusters' distributions, draw by draw.

A summary cluster's distribution in a draw is that of a random row from its groups, wherever the
draw has put them. That refers to no label of the draw's, so there is none to switch.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from skdirichlet._core.diagnostics import tail_probabilities
from skdirichlet.cluster._model.components import discrete, draw_atoms
from skdirichlet.cluster._model.mixtures import draw_mixture, draw_pooled_mixtures
from skdirichlet.cluster._model.model import Frame, base_of
from skdirichlet.cluster._model.records import CATEGORY, POISSON, WEIGHT
from skdirichlet.cluster._posterior.kept import (
    Mixtures,
    Predictive,
    RowClusters,
    at_mean_effects,
    pool_of,
    shift_at,
    some_draws,
    table_of,
)
from skdirichlet.cluster._posterior.marginals import marginals

QUANTILES = {"q05": 0.05, "q50": 0.5, "q95": 0.95}
STATISTICS, _LEVELS = ["mean", "sd", *QUANTILES], np.array(list(QUANTILES.values()))
_UNSEEN = 1e-9  # a weight that changes no digit shown; most of a pool's are below it
_MOST_DRAWS, _ROW_CLUSTER_DRAWS = 500, 400  # an interval's end is then good to a tenth of an sd
_HALVINGS = 30  # a quantile to nine digits


class _Terms(NamedTuple):
    """Mixtures of atoms. Mixture m has those from `starts[m]` on, whose weights sum to 1."""

    atoms: np.ndarray
    owner: np.ndarray
    starts: np.ndarray

    @classmethod
    def of(cls, tables: list[np.ndarray]) -> _Terms:
        atoms, owner = np.concatenate(tables), np.repeat(range(len(tables)), list(map(len, tables)))
        atoms[:, WEIGHT] /= np.bincount(owner, atoms[:, WEIGHT])[owner]
        kept = atoms[:, WEIGHT] > _UNSEEN
        return cls(atoms[kept], owner[kept], np.searchsorted(owner[kept], range(len(tables))))

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Each mixture's, of values by atom along the first axis."""
        return np.add.reduceat((values.T * self.atoms[:, WEIGHT]).T, self.starts)


def _normal_statistics(frame: Frame, terms: _Terms, shift: np.ndarray) -> np.ndarray:
    centre, scale, _ = marginals(frame, terms.atoms)
    mean = terms.mean(centre)
    sd = np.sqrt(terms.mean((centre - mean[terms.owner]) ** 2 + scale**2))
    # Bisection on the asinh scale, so that a wild atom's share of the sd costs few digits.
    unit = np.maximum(terms.mean(scale), 1e-300)[:, :, None]
    reach = np.arcsinh(5 * sd[:, :, None] / unit) + 0 * _LEVELS  # by Cantelli's inequality
    middle = 0 * reach
    for _ in range(_HALVINGS):
        points, reach = mean[:, :, None] + unit * np.sinh(middle), reach / 2
        below = special.ndtr((points[terms.owner] - centre[:, :, None]) / scale[:, :, None])
        middle += np.where(terms.mean(below) < _LEVELS, reach, -reach)
    return np.dstack([mean + shift, sd, points + shift[:, None]])


def _count_statistics(terms: _Terms, exposure: float) -> np.ndarray:
    rates = exposure * discrete.mean_rates(terms.atoms)
    mean = terms.mean(rates)
    sd = np.sqrt(mean + terms.mean((rates - mean[terms.owner]) ** 2))
    high = np.ceil(mean + 5 * sd)[:, None] + 0 * _LEVELS
    low = np.full(high.shape, -1.0)
    while (high - low).max() > 1:
        middle = np.ceil((low + high) / 2)
        is_enough = terms.mean(special.pdtr(middle[terms.owner], rates[:, None])) >= _LEVELS
        low, high = (
            np.where(is_enough, low, middle),
            np.where(is_enough | (middle == high), middle, high),
        )
    return np.column_stack([mean, sd, high])[:, None]


def _statistics(
    mixtures: Mixtures, draw: int, tables: list[np.ndarray], at: np.ndarray
) -> np.ndarray:
    """(table, outcome, statistic), for tables of atoms. A category's statistic is its chance."""
    frame, terms = mixtures["frame"], _Terms.of(tables)
    if frame["family"] == CATEGORY:
        return terms.mean(discrete.chances(terms.atoms, int(frame["df"])))[:, None]
    if frame["family"] == POISSON:
        return _count_statistics(terms, at[0])
    return _normal_statistics(frame, terms, shift_at(mixtures, draw, at))


def drawn_tables(
    predictive: Predictive, draw: int, rng: np.random.Generator, n_new: int = 0
) -> list[np.ndarray]:
    """A draw of each cluster's distribution. Those of `n_new` new clusters follow."""
    base, mixtures = base_of(predictive["frame"]), range(*predictive["first"][draw : draw + 2])
    if "pool" in predictive:
        pool, clusters = pool_of(predictive, draw, n_new), np.arange(len(mixtures) + n_new)
        return draw_pooled_mixtures(base, pool, clusters, rng)
    tables = [table_of(predictive, mixture) for mixture in mixtures]
    return [draw_mixture(base, table, rng) for table in tables + [tables[0][:1]] * n_new]


def group_statistics(predictive: Predictive, at: np.ndarray) -> np.ndarray:
    """(draw, group, outcome, statistic), at the covariates or exposure `at`."""
    rng, found = np.random.default_rng(0), []
    for draw in some_draws(predictive, _MOST_DRAWS):
        own = _statistics(predictive, draw, drawn_tables(predictive, draw, rng), at)
        found.append(own[predictive["cluster_of"][draw]])
        if "effects" in predictive:
            effects = predictive["effects"]["values"][draw] / predictive["frame"]["whitening"][0, 0]
            found[-1] += effects[:, None, None] * (np.array(STATISTICS) != "sd")
    return np.array(found)


def overlaps(
    predictive: Predictive, draw: int, labels: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """The share of each summary cluster's rows that is in each of a draw's clusters."""
    cluster_of = predictive["cluster_of"][draw]
    shares = np.zeros((labels.max() + 1, int(cluster_of.max()) + 1))
    np.add.at(shares, (labels, cluster_of), sizes)
    return shares / shares.sum(axis=1, keepdims=True)


def cluster_statistics(
    predictive: Predictive, labels: np.ndarray, sizes: np.ndarray, at: np.ndarray
) -> np.ndarray:
    """(draw, cluster, outcome, statistic), for groups with these `labels` and `sizes`."""
    predictive, rng, found = at_mean_effects(predictive, sizes), np.random.default_rng(0), []
    for draw in some_draws(predictive, _MOST_DRAWS):
        tables, blends = drawn_tables(predictive, draw, rng), []
        for shares in overlaps(predictive, draw, labels, sizes):
            met = np.flatnonzero(shares)
            blends.append(np.concatenate([tables[k] for k in met]))
            blends[-1][:, WEIGHT] *= np.repeat(shares[met], [len(tables[k]) for k in met])
        found.append(_statistics(predictive, draw, blends, at))
    return np.array(found)


def row_cluster_statistics(clusters: RowClusters, at: np.ndarray) -> np.ndarray:
    """The same for clusters of rows, from the components that each cluster's rows are in."""
    base, rng, first, found = (
        base_of(clusters["frame"]),
        np.random.default_rng(0),
        clusters["first"],
        [],
    )
    for turn in range(_ROW_CLUSTER_DRAWS):
        draw = turn % len(clusters["coef"])
        starts = clusters["starts"][first[draw] : first[draw + 1] + 1]
        atoms = clusters["records"][starts[0] : starts[-1]].copy()
        draw_atoms(base, atoms, rng)
        found.append(_statistics(clusters, draw, np.split(atoms, starts[1:-1] - starts[0]), at))
    return np.array(found)


def intervals_of(draws: np.ndarray, level: float) -> np.ndarray:
    """Each statistic's posterior median and the ends of its interval, along a new last axis."""
    return np.moveaxis(np.quantile(draws, [0.5, *tail_probabilities(level)], axis=0), 0, -1)


def tabulate_statistics(
    intervals: np.ndarray, outcomes: list[str], statistics: list[str]
) -> pd.DataFrame:
    columns = [
        (f"{outcome}: " if len(outcomes) > 1 else "") + statistic + bound
        for outcome in outcomes
        for statistic in statistics
        for bound in ("", "_lower", "_upper")
    ]
    return pd.DataFrame(intervals.reshape(len(intervals), -1), columns=columns)


def chance_alone(partitions: np.ndarray) -> np.ndarray:
    """For each unit, the share of the partitions (draw, unit) that leave it by itself."""
    return np.mean([np.bincount(labels)[labels] == 1 for labels in partitions], axis=0)
