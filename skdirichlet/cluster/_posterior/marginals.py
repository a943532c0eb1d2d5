"""A fitted clusterer's predictive distribution of one outcome, with any others integrated out."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from skdirichlet.cluster._model.components.normal import atom_blocks
from skdirichlet.cluster._model.model import Frame
from skdirichlet.cluster._model.records import POWER, SHRINK, WEIGHT
from skdirichlet.cluster._posterior.densities import (
    Mixtures,
    Predictive,
    population_table,
    table_of,
)

_MOST_DRAWS, _DRAWS_FOR_TAILS = 200, 100  # a mean density is then good to about 1%
_CHUNK = 20_000  # rows at a time, to bound memory


class Marginals(NamedTuple):
    """By (record, outcome), a Student t or, for an atom, a normal."""

    centre: np.ndarray
    scale: np.ndarray
    df: np.ndarray  # (record, 1)


def some_draws(mixtures: Mixtures, most: int = _MOST_DRAWS) -> range:
    """At most that many of the kept draws, evenly spaced."""
    n_draws = len(mixtures["coef"])
    return range(0, n_draws, -(-n_draws // most))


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


def shift_at(mixtures: Mixtures, draw: int, covariates: np.ndarray) -> np.ndarray:
    """What the covariates add to each outcome in a draw."""
    return (covariates - mixtures["frame"]["origin"]) @ mixtures["coef"][draw].T


def marginal_densities(
    predictive: Predictive, shares: np.ndarray, outcome: int, at: np.ndarray, grid: np.ndarray
) -> np.ndarray:
    """A density on the grid for each row of `shares`, its weights on the fitted groups.

    `at` holds the covariates.
    """
    draws, total = some_draws(predictive), np.zeros((len(shares), len(grid)))
    for draw in draws:
        starts = predictive["starts"][predictive["first"][draw] : predictive["first"][draw + 1] + 1]
        records, firsts = predictive["records"][starts[0] : starts[-1]], starts[:-1] - starts[0]
        margins = marginals(predictive["frame"], records)
        centre, df = (margins.centre + shift_at(predictive, draw, at))[:, outcome], margins.df[:, 0]
        width = margins.scale[:, outcome] * np.sqrt(df)
        height = records[:, WEIGHT] / (width * special.beta(df / 2, 0.5))
        curves = height * (1 + ((grid[:, None] - centre) / width) ** 2) ** (-(df + 1) / 2)
        clusters = np.add.reduceat(curves, firsts, 1) / np.add.reduceat(records[:, WEIGHT], firsts)
        total += shares @ np.eye(len(firsts))[predictive["cluster_of"][draw]] @ clusters.T
    return total / len(draws)


def _tails(
    predictive: Predictive, outcomes: np.ndarray, covariates: np.ndarray, codes: np.ndarray
) -> np.ndarray:
    """The predictive chances below and above each value, (side, row, outcome)."""
    draws, tails = some_draws(predictive, _DRAWS_FOR_TAILS), np.zeros((2, *outcomes.shape))
    for draw in draws:
        cluster = np.where(codes < 0, -1, predictive["cluster_of"][draw][codes].astype(int))
        values = outcomes - shift_at(predictive, draw, covariates)
        for k in np.unique(cluster):
            mixture, rows = predictive["first"][draw] + k, np.flatnonzero(cluster == k)
            table = population_table(predictive, draw) if k < 0 else table_of(predictive, mixture)
            table = table[table[:, WEIGHT] > 0]
            margins, weights = (
                marginals(predictive["frame"], table),
                table[:, WEIGHT] / table[:, WEIGHT].sum(),
            )
            t = (values[rows, None] - margins.centre) / margins.scale
            far = special.stdtr(margins.df, -np.abs(t))  # the smaller side, which keeps its digits
            tails[0, rows] += weights @ np.where(t < 0, far, 1 - far)
            tails[1, rows] += weights @ np.where(t < 0, 1 - far, far)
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
