"""Update D and the smoothness s, whose log odds are t.

The centres have the covariance C = (1 - s) D, and the deviations W = s D = C exp(t). A state holds
inverse(C) and t.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import inlined, lean_kernel, subroutine
from skdirichlet._numerics.stream import Stream, accept, normal, stream_of, uniform
from skdirichlet.regression._inference.mcmc.covariance import (
    SCATTER,
    draw_precision,
    log_scale_prior,
)
from skdirichlet.regression._inference.mcmc.family_step import parameter_gain
from skdirichlet.regression._inference.mcmc.state import Point, State
from skdirichlet.regression._inference.mcmc.variances import fill_scatter, log_prior_at
from skdirichlet.regression._likelihood.deviations import reduce_sites
from skdirichlet.regression._likelihood.evaluation import Cache
from skdirichlet.regression._likelihood.quadratic import sites_at
from skdirichlet.regression._model.covariance import CovariancePrior
from skdirichlet.regression._model.effects import MOST_LOG_ODDS
from skdirichlet.regression._model.model import Model
from skdirichlet.regression._model.rows import Likelihood, Rows, evaluate_rows

_MOST_TRIES, _MANY_ROWS = 4, 5000


class _Given(NamedTuple):
    prior: CovariancePrior
    a: float  # the beta shapes; NaN if the smoothness is fixed
    b: float
    deviations: np.ndarray


class _Walk(NamedTuple):
    log_odds: float
    step: float
    n_tries: int


class _Share(NamedTuple):
    """The log density of the log odds v of the share h of D that a held covariance V is.

    It is power log(h) + other_power log(1 - h) + n_values v / 2 - exp(v) square / 2, plus the log
    prior of D = V / h. That many normal values have the covariance V exp(-v).
    """

    power: float
    other_power: float
    n_values: float
    square: float
    prior: CovariancePrior
    precision: np.ndarray
    log_size: float  # V is its inverse, times the exponential of this
    stack: np.ndarray


@subroutine
def _log_density(share: _Share, v: float) -> float:
    if not abs(v) < MOST_LOG_ODDS:
        return -math.inf
    log_h = -math.log1p(math.exp(-v))
    total = (share.power + share.other_power) * log_h - share.other_power * v
    total += log_scale_prior(share.prior, share.precision, share.log_size - log_h, share.stack)
    return total + 0.5 * (share.n_values * v - math.exp(v) * share.square)


@lean_kernel
def _slice_step(share: _Share, v: float, stream: Stream) -> float:
    """Stepping out and shrinking (Neal 2003)."""
    level, width = _log_density(share, v) + math.log(1.0 - uniform(stream)), 2.0
    low = v - width * uniform(stream)
    high = low + width
    while _log_density(share, low) > level:
        low -= width
    while _log_density(share, high) > level:
        high += width
    while high - low > 1e-12:
        offer = low + (high - low) * uniform(stream)
        if _log_density(share, offer) > level:
            return offer
        low, high = (offer, high) if offer < v else (low, offer)
    return v


def draw_covariances(model: Model, state: State, rng: np.random.Generator) -> None:
    """Gibbs steps: D given s; then s given C, and s given W."""
    a, b = model.effects.shapes or (math.nan, math.nan)
    given, stack = _Given(model.covariance_prior, a, b, state.deviations), state.scratch.lower
    state.log_odds = _draw_covariances(given, state.point, state.log_odds, stack, stream_of(rng))


@inlined
def _squares(values: np.ndarray, count: int, precision: np.ndarray) -> float:
    total = 0.0
    for a in range(len(values)):
        for b in range(len(values)):
            for k in range(count):
                total += precision[a, b] * values[a, k] * values[b, k]
    return total


@lean_kernel
def _draw_covariances(
    given: _Given, point: Point, t: float, stack: np.ndarray, stream: Stream
) -> float:
    prior, shape_a, shape_b, deviations = given
    (q, n), precision, count = deviations.shape, point.precision, point.n_clusters[0]
    fill_scatter(point, stack)
    for a in range(q):
        for b in range(q):
            total = 0.0
            for g in range(n):
                total += deviations[a, g] * deviations[b, g]
            stack[SCATTER, a, b] += math.exp(-t) * total
    draw_precision(prior, 1.0 + math.exp(t), 1.0 * (count + n), stack, precision, stream)
    if not shape_a > 0.0:
        return t
    square = _squares(deviations, n, precision)
    share = _Share(shape_b, shape_a, 1.0 * q * n, square, prior, precision, 0.0, stack)
    t = -_slice_step(share, -t, stream)
    square = math.exp(-t) * _squares(point.atoms, count, precision)
    share = _Share(shape_a, shape_b, 1.0 * q * count, square, prior, precision, t, stack)
    moved = _slice_step(share, t, stream)
    for a in range(q):
        for b in range(q):
            precision[a, b] *= math.exp(moved - t)
    return moved


def _prior_share(model: Model, state: State) -> _Share:
    """Its density at -t is t's prior, with C held."""
    assert model.effects.shapes
    (a, b), prior = model.effects.shapes, model.covariance_prior
    return _Share(b, a, 0.0, 0.0, prior, state.point.precision, 0.0, state.scratch.lower)


@lean_kernel
def _gain(share: _Share, old: float, new: float) -> float:
    return _log_density(share, new) - _log_density(share, old)


def rescale_deviations(model: Model, state: State, rng: np.random.Generator) -> None:
    """The non-centred step for W, which small deviations would otherwise pin.

    Target: the distribution of t and the deviations, given C and the rest.
    Proposal: the deviations times f, and t + 2 log(f), where their sd takes a normal step that is
    reflected at 0. On that scale the data are equally sharp everywhere.
    Ratio: the likelihood's, times that of t's prior given C, times 1 / f.
    """
    point, share = state.point, _prior_share(model, state)
    # The within-component sd is exp(t / 2) in units of the centres'.
    information = model.n_groups * state.tuning.information / point.precision[0, 0]
    n_tries = _MOST_TRIES if len(model.rows.y) < _MANY_ROWS else 1
    walk = _Walk(state.log_odds, 2.4 / math.sqrt(information + 1), n_tries)
    parts = model.random_part(state.deviations), state.eta(model)
    factor = _walk_within_sd(
        model.rows, state.likelihood(model), state.cache, parts, share, walk, stream_of(rng)
    )
    state.deviations *= factor
    state.log_odds += 2 * math.log(factor)


@lean_kernel
def _walk_within_sd(
    rows: Rows,
    likelihood: Likelihood,
    cache: Cache,
    parts: tuple[np.ndarray, np.ndarray],
    share: _Share,
    walk: _Walk,
    stream: Stream,
) -> float:
    """`parts` are what the deviations add to eta, and eta. Returns f, and keeps the cache."""
    (within, eta), work, factor = parts, cache.work, 1.0
    height = _log_density(share, -walk.log_odds)
    for g in range(len(cache.loglik)):
        height += cache.loglik[g]
    for _ in range(walk.n_tries):
        offer = abs(factor + walk.step * math.exp(-0.5 * walk.log_odds) * normal(stream))
        for i in range(len(eta)):
            work.eta[i] = eta[i] + (offer - 1.0) * within[i]
        evaluate_rows(likelihood, rows.y, len(eta), work)
        offered = _log_density(share, -walk.log_odds - 2.0 * math.log(offer)) - math.log(offer)
        for i in range(len(eta)):
            offered += rows.weight[i] * work.loglik[i]
        if accept(stream, offered - height):
            factor, height = offer, offered
            for g in range(len(cache.loglik)):
                cache.loglik[g] = 0.0
                for i in range(rows.starts[g], rows.starts[g + 1]):
                    cache.loglik[g] += rows.weight[i] * work.loglik[i]
    return factor


def trade_noise(model: Model, state: State, rng: np.random.Generator) -> None:
    """Groups of one or two rows tell only the sum of the noise variance and their own.

    Target: the distribution of those two, given the centres, with the deviations integrated out.
    They are stale until `conjugate_position` draws them.
    Proposal: with h = W[0, 0] / (W[0, 0] + noise), a normal step in the log odds of h that keeps
    the sum. W moves through t, or through D if s is fixed.
    Ratio: that of the posterior in the logs of the two, in which the Jacobian is 1.
    """
    point, family = state.point, model.family
    precision, centres = state.within_precision(), point.atoms[:, point.labels]
    within, noise = np.linalg.inv(precision)[0, 0], state.parameters[0]
    odds = within / noise * math.exp(2 * rng.standard_normal() * math.exp(-2 * rng.random()))
    parameters = np.array([(within + noise) / (1 + odds)])
    growth = odds * parameters[0] / within

    def log_marginal(parameters: np.ndarray, precision: np.ndarray) -> float:
        scale = family.likelihood(parameters).scale
        linear, information = sites = sites_at(state.quadratic, point.coef, scale)
        linear -= np.einsum("gab,bg->ga", information, centres)
        return (
            state.evaluate_trial(model, point.coef, centres, parameters)
            + reduce_sites(sites, precision)[1]
        )

    log_ratio = log_marginal(parameters, precision / growth)
    log_ratio -= log_marginal(state.parameters, precision)
    log_ratio += parameter_gain(family, state.parameters, parameters)
    if model.effects.shapes is None:
        atoms = point.atoms[:, : state.n_clusters]
        power = model.covariance_prior.n_free - atoms.size / 2
        log_ratio += (
            power * math.log(growth)
            - np.vdot(atoms @ atoms.T, point.precision) * (1 / growth - 1) / 2
        )
        log_ratio += log_prior_at(model, state, point.precision / growth)
        log_ratio -= log_prior_at(model, state, point.precision)
    else:
        share = _prior_share(model, state)
        log_ratio += _gain(share, -state.log_odds, -state.log_odds - math.log(growth))
    if log_ratio > -rng.standard_exponential():
        state.parameters[:] = parameters
        if model.effects.shapes is None:
            point.precision[:] /= growth
        else:
            state.log_odds += math.log(growth)
