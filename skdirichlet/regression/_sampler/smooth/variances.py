"""Update D and the smoothness s, whose log odds are t.

The centres have the covariance C = (1 - s) D, and the own parts W = s D = C exp(t). A state holds
inverse(C) and t.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import inlined, lean_kernel
from skdirichlet._numerics.stream import Stream, stream_of, uniform
from skdirichlet.regression._model.model import Model
from skdirichlet.regression._model.own_parts import reduce_sites
from skdirichlet.regression._model.surrogate import sites_at
from skdirichlet.regression._sampler.family_step import parameter_gain
from skdirichlet.regression._sampler.state import State
from skdirichlet.regression._sampler.variances import draw_precision

MOST_LOG_ODDS = 100.0  # in size; beyond it, precisions would overflow


class _Share(NamedTuple):
    """The log density of the log odds v of a share h, given the other share's covariance V.

    It is power log(h) + other_power log(1 - h) - h trace / 2 + n_values v / 2 - exp(v) square / 2,
    where h is the share of D that V is, and that many normal values have the covariance V exp(-v).
    """

    power: float
    other_power: float
    trace: float
    n_values: float
    square: float


@inlined
def _log_density(share: _Share, v: float) -> float:
    if not abs(v) < MOST_LOG_ODDS:
        return -math.inf
    log_h = -math.log1p(math.exp(-v))
    prior = (share.power + share.other_power) * log_h - share.other_power * v
    return prior + 0.5 * (
        share.n_values * v - math.exp(log_h) * share.trace - math.exp(v) * share.square
    )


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


def _given_centres_covariance(model: Model, state: State, count: int, square: float) -> _Share:
    """For v = -t."""
    prior, (a, b) = model.prior, model.law.shapes
    trace = np.vdot(prior.effect_scale, state.point.precision)
    return _Share(b + model.n_terms * prior.effect_df / 2, a, trace, float(count), square)


def draw_covariances(model: Model, state: State, rng: np.random.Generator) -> None:
    """Gibbs steps: D given s; then s given C, and s given W."""
    point, prior, stream = state.point, model.prior, stream_of(rng)
    scatter = np.einsum("ag,bg->ab", state.own, state.own)
    scale = state.centres_share() * prior.effect_scale + math.exp(-state.log_odds) * scatter
    given = prior._replace(effect_df=prior.effect_df + model.n_groups, effect_scale=scale)
    draw_precision(given, point, state.scratch, stream)
    if model.law.shapes is None:
        return
    share = _given_centres_covariance(
        model, state, state.own.size, np.vdot(scatter, point.precision)
    )
    state.log_odds = -_slice_step(share, -state.log_odds, stream)
    precision, centres, (a, b) = (
        state.own_precision(),
        point.atoms[:, : state.n_clusters],
        model.law.shapes,
    )
    square = np.einsum("ak,ab,bk", centres, precision, centres)
    trace, power = np.vdot(prior.effect_scale, precision), a + model.n_terms * prior.effect_df / 2
    share = _Share(power, b, trace, float(centres.size), square)
    state.log_odds = _slice_step(share, state.log_odds, stream)
    point.precision[:] = precision * math.exp(state.log_odds)


def _log_prior_gain(model: Model, state: State, log_odds: float) -> float:
    """Of moving t there with C held."""
    share = _given_centres_covariance(model, state, 0, 0.0)
    return _difference(share, -log_odds, -state.log_odds)


@lean_kernel
def _difference(share: _Share, new: float, old: float) -> float:
    return _log_density(share, new) - _log_density(share, old)


def stretch_own_parts(model: Model, state: State, rng: np.random.Generator) -> None:
    """The non-centred step for W, which weakly observed own parts would otherwise pin.

    Target: the law of t and the own parts, given C and the rest.
    Proposal: the own parts times exp(e), and t + 2 e, for a symmetric e.
    Ratio: the likelihood's, times that of t's prior given C.
    """
    amount = rng.standard_normal() * math.exp(-3 * rng.random())
    own, log_odds = state.own * math.exp(amount), state.log_odds + 2 * amount
    effects = state.point.atoms[:, state.point.labels] + own
    log_ratio = state.weigh(model, state.point.coef, effects, state.parameters)
    if log_ratio + _log_prior_gain(model, state, log_odds) > -rng.standard_exponential():
        state.own, state.log_odds = own, log_odds
        state.keep_trial()


def trade_noise(model: Model, state: State, rng: np.random.Generator) -> None:
    """Groups of one or two rows tell only the sum of the noise variance and their own.

    Target: the law of those two, given the centres, with the own parts integrated out. They are
    stale until `conjugate_position` draws them.
    Proposal: with h = W[0, 0] / (W[0, 0] + noise), a normal step in the log odds of h that keeps
    the sum. W moves through t, or through D if s is fixed.
    Ratio: that of the posterior in the logs of the two, in which the Jacobian is 1.
    """
    point, family, prior = state.point, model.family, model.prior
    precision, centres = state.own_precision(), point.atoms[:, point.labels]
    own, noise = np.linalg.inv(precision)[0, 0], state.parameters[0]
    odds = own / noise * math.exp(2 * rng.standard_normal() * math.exp(-2 * rng.random()))
    parameters = np.array([(own + noise) / (1 + odds)])
    growth = odds * parameters[0] / own

    def log_marginal(parameters: np.ndarray, precision: np.ndarray) -> float:
        scale = family.likelihood(parameters).scale
        pull, information = sites = sites_at(state.surrogate, point.coef, scale)
        pull -= np.einsum("gab,bg->ga", information, centres)
        return (
            state.weigh(model, point.coef, centres, parameters) + reduce_sites(sites, precision)[1]
        )

    log_ratio = log_marginal(parameters, precision / growth)
    log_ratio -= log_marginal(state.parameters, precision)
    log_ratio += parameter_gain(family, state.parameters, parameters)
    if model.law.shapes is None:
        atoms = point.atoms[:, : state.n_clusters]
        scatter = state.centres_share() * prior.effect_scale + atoms @ atoms.T
        log_ratio -= model.n_terms * (prior.effect_df + state.n_clusters) * math.log(growth) / 2
        log_ratio -= np.vdot(scatter, point.precision) * (1 / growth - 1) / 2
    else:
        log_ratio += _log_prior_gain(model, state, state.log_odds + math.log(growth))
    if log_ratio > -rng.standard_exponential():
        state.parameters[:] = parameters
        if model.law.shapes is None:
            point.precision[:] /= growth
        else:
            state.log_odds += math.log(growth)
