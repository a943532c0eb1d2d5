"""Slice samplers with an auxiliary variable for each row (Damien, Wakefield and Walker 1999).

Given those variables the likelihood is a pair of bounds on each row's eta, so each coefficient and
cluster value has its normal prior, cut to an interval. The interval shrinks as 1 / rows, which is
why these chains crawl on all but small tables.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from skdirichlet._model.regression.model import Model
from skdirichlet._samplers.regression.state import State
from skdirichlet._samplers.regression.truncated import normal_between


def logit_slice_step(model: Model, state: State, rng: np.random.Generator) -> None:
    """A uniform variable under each row's probability bounds its eta on one side."""
    y = model.rows.y
    margin = (2 * y - 1) * state.eta(model)
    log_level = special.log_expit(margin) - rng.standard_exponential(len(y))
    slack = margin - (log_level - np.log(-np.expm1(log_level)))
    _move_within(model, state, np.where(y, -slack, -np.inf), np.where(y, np.inf, slack), rng)


def poisson_slice_step(model: Model, state: State, rng: np.random.Generator) -> None:
    """One variable under exp(y eta) bounds eta below, and one under exp(-exp(eta)) above."""
    y, eta = model.rows.y, state.eta(model)
    below, above = rng.standard_exponential((2, len(y)))
    down = np.divide(-below, y, out=np.full(len(y), -np.inf), where=y > 0)
    _move_within(model, state, down, np.logaddexp(0, np.log(above) - eta), rng)


def _limits(down: np.ndarray, up: np.ndarray, column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row, how far a coefficient on `column` can fall and rise."""
    moves = column != 0
    low = np.where(moves, np.where(column > 0, down, up), -np.inf)
    high = np.where(moves, np.where(column > 0, up, down), np.inf)
    divisor = np.where(moves, column, 1.0)
    return low / divisor, high / divisor


def _move_within(
    model: Model, state: State, down: np.ndarray, up: np.ndarray, rng: np.random.Generator
) -> None:
    """Gibbs steps under which no row's eta changes by less than `down` or more than `up`."""
    rows, prior, point, count = model.rows, model.prior, state.point, state.n_clusters
    for j, column in enumerate(rows.x):
        low, high = _limits(down, up, column)
        sd = prior.coef_precision[j, j] ** -0.5
        mean = -(sd**2) * np.sum(prior.coef_precision[j] * (point.coef - prior.coef_mean))
        step = mean + sd * normal_between((low.max() - mean) / sd, (high.min() - mean) / sd, rng)
        point.coef[j] += step
        down, up = down - step * column, up - step * column
    cluster = np.repeat(point.labels, np.diff(rows.starts))
    for a, column in enumerate(rows.z):
        low, high = np.full(count, -np.inf), np.full(count, np.inf)
        row_low, row_high = _limits(down, up, column)
        np.maximum.at(low, cluster, row_low)
        np.minimum.at(high, cluster, row_high)
        sd = (point.tightness[:count] * point.precision[a, a]) ** -0.5
        mean = -(point.precision[a] @ point.atoms[:, :count]) / point.precision[a, a]
        step = mean + sd * normal_between((low - mean) / sd, (high - mean) / sd, rng)
        point.atoms[a, :count] += step
        down, up = down - step[cluster] * column, up - step[cluster] * column
    _slide_along_ridge(model, state, rng)
    state.move_to(model, state.position())


def _slide_along_ridge(model: Model, state: State, rng: np.random.Generator) -> None:
    """Gibbs steps that add to a coefficient what they take from its term in every cluster.

    No eta changes, so only the priors weigh in. One-at-a-time updates cannot travel this way.
    """
    prior, point = model.prior, state.point
    atoms, tightness = point.atoms[:, : state.n_clusters], point.tightness[: state.n_clusters]
    for a, column in enumerate(model.rows.z):
        for j in np.flatnonzero((model.rows.x == column).all(axis=1))[:1]:
            precision = prior.coef_precision[j, j] + tightness.sum() * point.precision[a, a]
            slope = np.sum(tightness * (point.precision[a] @ atoms))
            slope -= np.sum(prior.coef_precision[j] * (point.coef - prior.coef_mean))
            step = slope / precision + rng.standard_normal() / np.sqrt(precision)
            point.coef[j] += step
            atoms[a] -= step
