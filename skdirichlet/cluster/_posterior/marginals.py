"""A fitted clusterer's predictive distribution of one outcome, with any others integrated out."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from skdirichlet.cluster._model.components import discrete
from skdirichlet.cluster._model.components.normal import atom_blocks
from skdirichlet.cluster._model.model import Frame, base_of, log_constant
from skdirichlet.cluster._model.points import log_mixture
from skdirichlet.cluster._model.records import CATEGORY, POISSON, POWER, SHRINK, WEIGHT
from skdirichlet.cluster._posterior.kept import (
    Predictive,
    effects_at,
    population_table,
    shift_at,
    some_draws,
    table_of,
)

_DRAWS_FOR_TAILS = 100  # a residual is then good to about 0.01
_CHUNK = 10_000  # rows at a time, to bound memory


class Marginals(NamedTuple):
    """By (record, outcome), a Student t or, for an atom, a normal."""

    centre: np.ndarray
    scale: np.ndarray
    df: np.ndarray  # (record, 1)


def in_user_units(frame: Frame, records: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each record's centre at the covariates' origin, and a root L of its scale matrix L L'."""
    d = len(frame["mean"])
    precision_root, shift = atom_blocks(d, records)
    root = np.linalg.inv(precision_root @ frame["whitening"])
    centre, is_atom = frame["mean"] + np.einsum("rab,rb->ra", root, shift), records[:, POWER] == 0
    squeeze = np.where(is_atom, 1.0, records[:, SHRINK] * (2 * records[:, POWER] - d))
    return centre, root / np.sqrt(squeeze)[:, None, None]


def marginals(frame: Frame, records: np.ndarray) -> Marginals:
    """Each outcome of a multivariate Student t is one too, with the same degrees of freedom."""
    (centre, root), power = in_user_units(frame, records), records[:, POWER, None]
    df = np.where(power == 0, np.inf, 2 * power - len(frame["mean"]))
    return Marginals(centre, np.sqrt((root**2).sum(axis=2)), df)


def marginal_densities(
    predictive: Predictive, shares: np.ndarray, outcome: int, at: np.ndarray, grid: np.ndarray
) -> np.ndarray:
    """A density on the grid for each row of `shares`, its weights on the fitted groups.

    `at` holds the covariates, or a count's exposure. A row's groups are moved to their mean effect.
    """
    draws, total = some_draws(predictive), np.zeros((len(shares), len(grid)))
    codes, unit = np.arange(shares.shape[1]), 1 / predictive["frame"]["whitening"][0, 0]
    for draw in draws:
        cluster_of, effects = (
            predictive["cluster_of"][draw],
            effects_at(predictive, draw, codes)[:, 0],
        )
        for row, own in enumerate(shares):
            weights, levels = np.bincount(cluster_of, own), np.bincount(cluster_of, own * effects)
            for k in np.flatnonzero(weights):
                table = table_of(predictive, predictive["first"][draw] + k)
                points = grid - unit * levels[k] / weights[k]
                density = _density(predictive, draw, table, outcome, at, points)
                total[row] += weights[k] * density / table[:, WEIGHT].sum()
    return total / len(draws)


def _density(
    predictive: Predictive,
    draw: int,
    table: np.ndarray,
    outcome: int,
    at: np.ndarray,
    grid: np.ndarray,
) -> np.ndarray:
    """A mixture's, with its weights as they are."""
    frame = predictive["frame"]
    if frame["family"] in (POISSON, CATEGORY):
        rows = np.column_stack([grid, np.tile(at, (len(grid), 1))])
        return np.exp(log_mixture(table, rows) + log_constant(frame, rows))
    centre, scale, df = marginals(frame, table)
    t = (grid[:, None] - (centre + shift_at(predictive, draw, at))[:, outcome]) / scale[:, outcome]
    df = np.minimum(df[:, 0], 1e9)  # as good as normal
    heights = table[:, WEIGHT] / (scale[:, outcome] * np.sqrt(df) * special.beta(df / 2, 0.5))
    return np.exp(-(df + 1) / 2 * np.log1p(t**2 / df)) @ heights


def _tails_of_table(frame: Frame, table: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A mixture's chances below and above each value, (side, row, outcome)."""
    table = table[table[:, WEIGHT] > 0]
    weights = table[:, WEIGHT] / table[:, WEIGHT].sum()
    if frame["family"] in (POISSON, CATEGORY):
        return (discrete.tails(base_of(frame), table, values) @ weights)[:, :, None]
    centre, scale, df = marginals(frame, table)
    t = (values[:, None] - centre) / scale
    far = special.stdtr(df, -np.abs(t))  # the smaller side, which keeps its digits
    return weights @ np.where(t < 0, [far, 1 - far], [1 - far, far])


def _tails(
    predictive: Predictive, outcomes: np.ndarray, covariates: np.ndarray, codes: np.ndarray
) -> np.ndarray:
    """The predictive chances below and above each value, (side, row, outcome)."""
    draws, tails = some_draws(predictive, _DRAWS_FOR_TAILS), np.zeros((2, *outcomes.shape))
    for draw in draws:
        cluster = np.where(codes < 0, -1, predictive["cluster_of"][draw][codes].astype(int))
        values = outcomes - shift_at(predictive, draw, covariates)
        values -= effects_at(predictive, draw, codes) / predictive["frame"]["whitening"][0, 0]
        for k in np.unique(cluster):
            mixture, rows = predictive["first"][draw] + k, np.flatnonzero(cluster == k)
            table = population_table(predictive, draw) if k < 0 else table_of(predictive, mixture)
            tails[:, rows] += _tails_of_table(predictive["frame"], table, values[rows])
    return tails / len(draws)


def normal_scores(
    predictive: Predictive,
    outcomes: np.ndarray,
    covariates: np.ndarray,
    codes: np.ndarray,
    resolution: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Dunn and Smyth's (1996), by (row, outcome). A rounded value is randomised in its cell."""
    if predictive["frame"]["family"] in (POISSON, CATEGORY):
        resolution = np.eye(outcomes.shape[1])[0]  # an exposure is not rounded
    result, place = np.empty(outcomes.shape), rng.random(outcomes.shape)
    for start in range(0, len(codes), _CHUNK):
        rows = slice(start, start + _CHUNK)
        tails = _tails(predictive, outcomes[rows] - resolution / 2, covariates[rows], codes[rows])
        if resolution.any():
            top = _tails(predictive, outcomes[rows] + resolution / 2, covariates[rows], codes[rows])
            tails += place[rows] * (top - tails)
        size = -special.ndtri(np.maximum(tails.min(axis=0), 1e-300))
        result[rows] = np.where(tails[0] < tails[1], -size, size)
    return result


def deviations_in_level(predictive: Predictive, codes: np.ndarray, units: np.ndarray) -> np.ndarray:
    """For rows in these groups and larger units, their mean effect less that of their unit."""
    effects = (
        predictive["effects"]["values"].mean(axis=0)[codes] / predictive["frame"]["whitening"][0, 0]
    )
    return effects - (np.bincount(units, effects) / np.maximum(np.bincount(units), 1))[units]
