"""The mean, sd and quantiles of groups' and clusters' distributions, draw by draw.

A summary cluster's distribution in a draw is that of a random row from its groups, wherever the
draw has put them. That refers to no label of the draw's, so there is none to switch.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from skdirichlet._core.diagnostics import tail_probabilities
from skdirichlet.cluster._model.components import draw_atoms
from skdirichlet.cluster._model.components.normal import make_base
from skdirichlet.cluster._model.mixtures import draw_mixture
from skdirichlet.cluster._model.records import WEIGHT, Base
from skdirichlet.cluster._posterior.densities import Mixtures, Predictive, RowClusters, table_of
from skdirichlet.cluster._posterior.marginals import marginals, shift_at, some_draws

QUANTILES = {"q05": 0.05, "q50": 0.5, "q95": 0.95}
_MOST_DRAWS, _ROW_CLUSTER_DRAWS = 500, 400  # an interval's end is then good to a tenth of an sd
_HALVINGS = 30  # a quantile to nine digits


def _base(mixtures: Mixtures) -> Base:
    frame = mixtures["frame"]
    return make_base(len(frame["mean"]), frame["kappa"], frame["df"], 0)  # atoms need no constants


def _statistics(
    mixtures: Mixtures, draw: int, atoms: np.ndarray, weights: np.ndarray, at: np.ndarray
) -> np.ndarray:
    """(mixture, outcome, statistic), for `weights` (mixture, atom) that sum to 1."""
    centre, scale, _ = marginals(mixtures["frame"], atoms)
    mean = weights @ centre
    variance = np.einsum("ma,mad->md", weights, (centre - mean[:, None]) ** 2 + scale**2)
    levels, sd = np.array(list(QUANTILES.values())), np.sqrt(variance)
    # Bisection on the asinh scale, so that a wild atom's share of the sd costs few digits.
    unit = np.maximum(weights @ scale, 1e-300)[:, :, None]
    reach = np.arcsinh(5 * sd[:, :, None] / unit) + 0 * levels  # by Cantelli's inequality
    middle = 0 * reach
    for _ in range(_HALVINGS):
        points, reach = mean[:, :, None] + unit * np.sinh(middle), reach / 2
        below = special.ndtr((points[:, None] - centre[:, :, None]) / scale[:, :, None])
        middle += np.where(np.einsum("ma,madq->mdq", weights, below) < levels, reach, -reach)
    shift = shift_at(mixtures, draw, at)
    return np.dstack([mean + shift, sd, points + shift[:, None]])


def _drawn_clusters(predictive: Predictive) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Some draws, each with drawn atoms and its clusters' weights on them."""
    base, rng, first = _base(predictive), np.random.default_rng(0), predictive["first"]
    for draw in some_draws(predictive, _MOST_DRAWS):
        mixtures = range(first[draw], first[draw + 1])
        tables = [draw_mixture(base, table_of(predictive, mixture), rng) for mixture in mixtures]
        atoms, owner = np.concatenate(tables), np.repeat(range(len(tables)), list(map(len, tables)))
        yield draw, atoms, (owner == np.arange(len(tables))[:, None]) * atoms[:, WEIGHT]


def group_statistics(predictive: Predictive, at: np.ndarray) -> np.ndarray:
    """(draw, group, outcome, statistic), at the covariates `at`."""
    return np.array(
        [
            _statistics(predictive, draw, atoms, weights, at)[predictive["cluster_of"][draw]]
            for draw, atoms, weights in _drawn_clusters(predictive)
        ]
    )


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
    return np.array(
        [
            _statistics(
                predictive, draw, atoms, overlaps(predictive, draw, labels, sizes) @ weights, at
            )
            for draw, atoms, weights in _drawn_clusters(predictive)
        ]
    )


def row_cluster_statistics(row_clusters: RowClusters, at: np.ndarray) -> np.ndarray:
    """The same for clusters of rows, from the components that each cluster's rows are in."""
    base, rng, first, found = (
        _base(row_clusters),
        np.random.default_rng(0),
        row_clusters["first"],
        [],
    )
    for turn in range(_ROW_CLUSTER_DRAWS):
        draw = turn % len(row_clusters["coef"])
        starts = row_clusters["starts"][first[draw] : first[draw + 1] + 1]
        atoms = row_clusters["records"][starts[0] : starts[-1]].copy()
        owner = np.repeat(row_clusters["label"][first[draw] : first[draw + 1]], np.diff(starts))
        weights = (owner == np.arange(owner.max() + 1)[:, None]) * atoms[:, WEIGHT]
        draw_atoms(base, atoms, rng)
        found.append(
            _statistics(row_clusters, draw, atoms, weights / weights.sum(axis=1)[:, None], at)
        )
    return np.array(found)


def intervals_of(draws: np.ndarray, level: float) -> np.ndarray:
    """Each statistic's posterior median and the ends of its interval, along a new last axis."""
    return np.moveaxis(np.quantile(draws, [0.5, *tail_probabilities(level)], axis=0), 0, -1)


def tabulate_statistics(intervals: np.ndarray, outcomes: list[str]) -> pd.DataFrame:
    columns = [
        (f"{outcome}: " if len(outcomes) > 1 else "") + statistic + bound
        for outcome in outcomes
        for statistic in ("mean", "sd", *QUANTILES)
        for bound in ("", "_lower", "_upper")
    ]
    return pd.DataFrame(intervals.reshape(len(intervals), -1), columns=columns)


def chance_alone(partitions: np.ndarray) -> np.ndarray:
    """For each unit, the share of the partitions (draw, unit) that leave it by itself."""
    return np.mean([np.bincount(labels)[labels] == 1 for labels in partitions], axis=0)
