"""Slice samplers with an auxiliary variable for each row (Damien, Wakefield and Walker 1999).

Given a uniform variable under each row's likelihood, the data are just bounds on each row's eta, so
each coefficient and cluster value has its normal prior, cut to an interval. The interval shrinks as
1 / rows, which is why these chains crawl on all but small tables.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import inlined, lean_kernel
from skdirichlet._numerics.stream import Stream, stream_of, uniform
from skdirichlet.regression._inference.mcmc.state import Point, State
from skdirichlet.regression._model.families.poisson import Poisson
from skdirichlet.regression._model.model import Model, Prior
from skdirichlet.regression._model.rows import Rows

_LOWER, _UPPER = 0, 1
_N_PASSES = 10  # in a sweep: one pass moves too little to be worth recording


class _Slice(NamedTuple):
    """By row: its cluster, its eta and the (lower, upper) bounds on that."""

    cluster: np.ndarray
    eta: np.ndarray
    bounds: np.ndarray
    limits: np.ndarray  # (lower or upper, cluster): on the step in hand


def slice_step(model: Model, state: State, rng: np.random.Generator) -> None:
    """For logit and Poisson. Target: the coefficients and cluster values, given the rest."""
    rows, point, counts = model.rows, state.point, isinstance(model.family, Poisson)
    eta, bounds = state.eta(model), np.empty((2, len(rows.y)))
    cluster, limits = np.repeat(point.labels, np.diff(rows.starts)), np.empty((2, len(point.sizes)))
    for _ in range(_N_PASSES):
        _bound_rows(rows.y, eta, rng.standard_exponential(len(eta)), counts, bounds)
        _move_within(rows, model.prior, point, _Slice(cluster, eta, bounds, limits), stream_of(rng))
    _slide_along_ridge(model, state, rng)
    state.move_to(model, state.position())


@inlined
def _poisson_reach(y: float, mean: float, drop: float, side: float) -> float:
    """The change in eta, to one side, at which a count's log-likelihood has fallen by `drop`."""
    change = side / math.sqrt(y + 1.0)
    while y * change - mean * math.expm1(change) + drop > 0.0:
        change *= 2.0
    for _ in range(1000):  # from outside, Newton's steps on a concave curve never overshoot
        step = (y * change - mean * math.expm1(change) + drop) / (y - mean * math.exp(change))
        change -= step
        if not abs(step) > 1e-12:
            break
    return change


@lean_kernel
def _bound_rows(
    y: np.ndarray, eta: np.ndarray, drops: np.ndarray, counts: bool, bounds: np.ndarray
) -> None:
    """The interval of each eta within which its log-likelihood falls by less than `drops`."""
    for i in range(len(y)):
        bounds[_LOWER, i], bounds[_UPPER, i] = -math.inf, math.inf
        if counts:
            for side in range(y[i] == 0.0, 2):
                reach = _poisson_reach(y[i], math.exp(eta[i]), drops[i], 2.0 * side - 1.0)
                bounds[side, i] = eta[i] + reach
        else:
            sign = 2.0 * y[i] - 1.0
            odds_against = math.expm1(drops[i]) + math.exp(drops[i] - sign * eta[i])
            bounds[int(1.0 - y[i]), i] = -sign * math.log(odds_against)


@inlined
def _narrow(limits: np.ndarray, k: int, down: float, up: float, x: float) -> None:
    """Keep `x` times step k between `down` and `up`."""
    if x:
        limits[_LOWER, k] = max(limits[_LOWER, k], (down if x > 0.0 else up) / x)
        limits[_UPPER, k] = min(limits[_UPPER, k], (up if x > 0.0 else down) / x)


@inlined
def _step_under_prior(
    limits: np.ndarray, k: int, precision: float, slope: float, stream: Stream
) -> float:
    """A slice step s within the limits, under a log prior of slope s - precision s^2 / 2."""
    mean = slope / precision
    radius = math.sqrt(mean * mean - 2.0 * math.log(1.0 - uniform(stream)) / precision)
    low, high = max(limits[_LOWER, k], mean - radius), min(limits[_UPPER, k], mean + radius)
    return low + (high - low) * uniform(stream)


@lean_kernel
def _move_within(
    rows: Rows,
    prior: Prior,
    point: Point,
    within: _Slice,
    stream: Stream,
) -> None:
    """Update each coefficient and then each cluster value, keeping every eta within its bounds."""
    p, q, (cluster, eta, bounds, limits) = len(rows.x), len(rows.z), within
    steps = limits[_LOWER]  # each takes the place of its limit
    for j in range(p + q):
        column, a = rows.x[j] if j < p else rows.z[j - p], j - p
        count = 1 if j < p else point.n_clusters[0]
        for k in range(count):
            limits[_LOWER, k], limits[_UPPER, k] = -math.inf, math.inf
        for i in range(len(eta)):
            down, up = bounds[_LOWER, i] - eta[i], bounds[_UPPER, i] - eta[i]
            _narrow(limits, cluster[i] * (j >= p), down, up, column[i])
        for k in range(count):
            slope = 0.0
            if j < p:
                precision = prior.coef_precision[j, j]
                for b in range(p):
                    slope -= prior.coef_precision[j, b] * (point.coef[b] - prior.coef_mean[b])
            else:
                precision = point.precision_weights[k] * point.precision[a, a]
                for b in range(q):
                    slope -= point.precision_weights[k] * point.precision[a, b] * point.atoms[b, k]
            step = steps[k] = _step_under_prior(limits, k, precision, slope, stream)
            if j < p:
                point.coef[j] += step
            else:
                point.atoms[a, k] += step
        for i in range(len(eta)):
            eta[i] += steps[cluster[i] * (j >= p)] * column[i]


def _slide_along_ridge(model: Model, state: State, rng: np.random.Generator) -> None:
    """Gibbs steps that add to a coefficient what they take from its term in every cluster.

    No eta changes, so only the priors weigh in. One-at-a-time updates cannot travel this way.
    """
    prior, point = model.prior, state.point
    atoms, precision_weights = (
        point.atoms[:, : state.n_clusters],
        point.precision_weights[: state.n_clusters],
    )
    for a, column in enumerate(model.rows.z):
        for j in np.flatnonzero((model.rows.x == column).all(axis=1))[:1]:
            precision = prior.coef_precision[j, j] + precision_weights.sum() * point.precision[a, a]
            slope = np.sum(precision_weights * (point.precision[a] @ atoms))
            slope -= np.sum(prior.coef_precision[j] * (point.coef - prior.coef_mean))
            step = slope / precision + rng.standard_normal() / np.sqrt(precision)
            point.coef[j] += step
            atoms[a] -= step
