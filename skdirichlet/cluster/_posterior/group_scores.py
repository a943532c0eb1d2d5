"""The log predictive density of each group's rows together, as a new group.

A group of the fit is left out by importance sampling. Given the other groups' clusters and a draw
of those clusters' distributions, its density p has a formula, and the draws' weights are 1 / p.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from skdirichlet._core.pareto import smooth_log_weights
from skdirichlet._core.particles import log_mean
from skdirichlet.cluster._model.model import log_constant
from skdirichlet.cluster._model.points import log_mixture
from skdirichlet.cluster._model.records import WEIGHT
from skdirichlet.cluster._posterior.descriptions import drawn_tables
from skdirichlet.cluster._posterior.kept import Predictive, residuals_by_draw, some_draws
from skdirichlet.cluster._posterior.marginals import marginals
from skdirichlet.cluster._posterior.membership import log_terms
from skdirichlet.cluster._posterior.new_groups import new_groups

_ROW_DRAWS, _FEWEST_DRAWS = 20_000_000, 200  # a few seconds; fewer draws cannot show a Pareto tail
_N_FRESH = 4  # new clusters in each draw (Neal 2000, algorithm 8); each costs a pass over the rows
_COVERED = 0.5  # in log density: prior draws that come so close to the particles have found a group
_EFFECT_GRID = np.linspace(-4, 4, 17)  # in sds; enough for an integrand a third as wide


def _cell_points(steps: np.ndarray) -> np.ndarray:
    """Offsets whose mean gives a rounding cell's, to the third order."""
    if not len(steps):
        return np.zeros((1, steps.shape[1]))
    return np.concatenate([steps, -steps]) * math.sqrt(len(steps) / 12)


def _log_fits(
    predictive: Predictive, draw: int, table: np.ndarray, values: np.ndarray, codes: np.ndarray
) -> np.ndarray:
    """Each group's log likelihood under a table of atoms, with any effect integrated out."""
    frame, sizes = predictive["frame"], np.bincount(codes)
    table, points = table[table[:, WEIGHT] > 1e-12], _cell_points(frame["steps"])

    def at(rows: np.ndarray) -> np.ndarray:
        found = np.logaddexp.reduce([log_mixture(table, rows + point) for point in points])
        return np.bincount(codes, found) - sizes * math.log(len(points))

    if "effects" not in predictive:
        return at(values)
    centre, scale, _ = marginals(frame, table)
    weights, unit, sd = (
        table[:, WEIGHT],
        frame["whitening"][0, 0],
        predictive["effects"]["sd"][draw],
    )
    mean = weights @ centre[:, 0]
    variance = weights @ ((centre - mean) ** 2 + scale**2)[:, 0] * unit**2
    left = 1 / (1 + sd**2 * sizes / variance)
    gaps = np.bincount(codes, values[:, 0]) / sizes - (mean - frame["mean"][0]) * unit
    effects = (1 - left) * gaps + np.outer(_EFFECT_GRID, sd * np.sqrt(left))
    terms = np.array([at(values - own[codes, None]) for own in effects]) - (effects / sd) ** 2 / 2
    widths = np.sqrt(left / (2 * math.pi)) * (_EFFECT_GRID[1] - _EFFECT_GRID[0])
    return np.logaddexp.reduce(terms) + np.log(widths)


def _leave_out(
    predictive: Predictive, outcomes: np.ndarray, covariates: np.ndarray, fitted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The score and Pareto's k of each group whose code is among `fitted`, in their order."""
    groups, codes = np.unique(fitted, return_inverse=True)
    n_draws, n_groups = predictive["cluster_of"].shape
    discount, rng, by_draw = predictive["discount"], np.random.default_rng(0), []
    work = len(codes) * (len(_EFFECT_GRID) if "effects" in predictive else 1)
    draws = some_draws(predictive, max(_ROW_DRAWS // work, _FEWEST_DRAWS))
    for draw, values in residuals_by_draw(predictive, outcomes, covariates, draws):
        tables, cluster_of = (
            drawn_tables(predictive, draw, rng, _N_FRESH),
            predictive["cluster_of"][draw],
        )
        fits = np.array([_log_fits(predictive, draw, table, values, codes) for table in tables])
        sizes, home = np.bincount(cluster_of), cluster_of[groups]
        others = sizes[:, None] - (np.arange(len(sizes))[:, None] == home)
        concentration, fresh = predictive["group_concentration"][draw], fits[len(sizes) :]
        total = concentration + n_groups - 1
        with np.errstate(divide="ignore"):
            joined = np.logaddexp.reduce(
                fits[: len(sizes)] + np.log(np.maximum(others - discount, 0) / total)
            )
        new_weight = np.log((concentration + discount * (others > 0).sum(axis=0)) / total)
        from_prior = np.logaddexp.reduce(fresh) - math.log(_N_FRESH)
        fresh[0] = np.where(sizes[home] == 1, fits[home, np.arange(len(home))], fresh[0])
        by_draw.append(
            [joined, new_weight, np.logaddexp.reduce(fresh) - math.log(_N_FRESH), from_prior]
        )
    joined, new_weight, alone, from_prior = np.array(by_draw).swapaxes(0, 1)
    if "pool" not in predictive:
        # Prior draws seldom suit a large group. Particles do, though at the parameters of the fit.
        for group, own in new_groups(predictive, outcomes, covariates, codes, groups >= 0):
            fit = own.log_fit_alone(np.ones(n_draws))
            if abs(log_mean(from_prior[:, group]) - fit) > _COVERED:
                alone[:, group] = fit
    found = np.logaddexp(joined, new_weight + alone)
    log_weights, k = smooth_log_weights(-found)
    return special.logsumexp(log_weights + found, axis=0), k


def score_groups(
    predictive: Predictive,
    summary: np.ndarray,
    outcomes: np.ndarray,
    covariates: np.ndarray,
    codes: np.ndarray,
    fitted: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The score and k of the groups numbered by `codes`. `fitted` is each one's code, or -1."""
    scores, k = (
        np.bincount(codes, log_constant(predictive["frame"], outcomes)),
        np.full(len(fitted), np.nan),
    )
    if (rows := fitted[codes] < 0).any():
        new = np.unique(codes[rows], return_inverse=True)[1]
        terms = log_terms(predictive, summary, outcomes[rows], covariates[rows], new)
        scores[fitted < 0] += special.logsumexp(terms, axis=1)
    if not rows.all():
        seen = np.flatnonzero(fitted >= 0)[np.argsort(fitted[fitted >= 0])]
        found, k[seen] = _leave_out(
            predictive, outcomes[~rows], covariates[~rows], fitted[codes[~rows]]
        )
        scores[seen] += found
    return scores, k
