"""Update the covariance of the effects."""

from __future__ import annotations

import math
from itertools import combinations_with_replacement

import numpy as np

from skdirichlet._numerics.compile import inlined, lean_kernel
from skdirichlet._numerics.stream import Stream, stream_of
from skdirichlet.regression._inference.mcmc.covariance import SCATTER, draw_precision, log_density
from skdirichlet.regression._inference.mcmc.family_step import parameter_gain
from skdirichlet.regression._inference.mcmc.state import Point, State
from skdirichlet.regression._model.covariance import CovariancePrior
from skdirichlet.regression._model.model import Model

_MANY_CLUSTERS = 100  # below this, the covariance is loosely enough held to need no scale move


def draw_covariance(model: Model, state: State, rng: np.random.Generator) -> None:
    """Update the base measure's covariance, given the cluster values."""
    _draw_covariance(model.covariance_prior, state.point, state.scratch.lower, stream_of(rng))


@inlined
def fill_scatter(point: Point, stack: np.ndarray) -> None:
    """That of the cluster values."""
    atoms = point.atoms
    for a in range(len(atoms)):
        for b in range(len(atoms)):
            total = 0.0
            for k in range(point.n_clusters[0]):
                total += point.precision_weights[k] * atoms[a, k] * atoms[b, k]
            stack[SCATTER, a, b] = total


@lean_kernel
def _draw_covariance(
    prior: CovariancePrior, point: Point, stack: np.ndarray, stream: Stream
) -> None:
    fill_scatter(point, stack)
    draw_precision(prior, 1.0, 1.0 * point.n_clusters[0], stack, point.precision, stream)


def log_prior_at(model: Model, state: State, precision: np.ndarray, log_odds: float) -> float:
    """The log density of D, less a constant, for this base measure and smoothness."""
    multiplier = 1 + math.exp(log_odds)
    return log_density(model.covariance_prior, precision, multiplier, state.scratch.lower)


def rescale_effects(model: Model, state: State, rng: np.random.Generator) -> None:
    """The non-centred scale move: rescale or shear the effects with their covariance.

    Many weakly observed effects pin their covariance, and it pins them. Interweaving this
    non-centred move with the Gibbs step frees both (Yu and Meng 2011).

    Target: their joint distribution, given the rest.
    Proposal: b -> M b and D -> M D M', where M scales one term by exp(e), or adds to it e times
    another, for a normal e.
    Ratio: that of the likelihood, times that of D's prior and the Jacobian det(M)^(m + 1), for a
    block of m terms. The effects' own density cancels against their Jacobian.
    """
    point, tuning, linked = state.point, state.tuning, model.covariance_prior.linked
    if not tuning.rescales:
        return
    height = log_prior_at(model, state, point.precision, state.log_odds)
    for b, a in combinations_with_replacement(range(model.n_terms), 2):
        if not linked[a, b]:
            continue
        # Effect a gains `step` times effect b; the precision changes by the inverse map.
        amount = tuning.scale_steps[a, b] * rng.standard_normal()
        step, undo = (math.expm1(amount), math.expm1(-amount)) if a == b else (amount, -amount)
        effects, precision = state.effects(), point.precision.copy()
        effects[a] += step * effects[b]
        precision[b] += undo * precision[a]
        precision[:, b] += undo * precision[:, a]
        log_ratio = state.evaluate_trial(model, point.coef, effects, state.parameters)
        offered = log_prior_at(model, state, precision, state.log_odds)
        log_ratio += offered - height + ((sum(linked[a].tolist()) + 1) * amount if a == b else 0.0)
        tuning.scale_accepted[a, b] = accepted = log_ratio > -rng.standard_exponential()
        if accepted:
            state.keep_trial()
            point.precision[:], height = precision, offered
            for values in (point.atoms[:, : state.n_clusters], state.deviations):
                values[a : a + 1] += step * values[b : b + 1]


def rescale_many_clusters(model: Model, state: State, rng: np.random.Generator) -> None:
    """`rescale_effects`, which leaves the cluster count as it is, if that count is large."""
    if state.n_clusters >= _MANY_CLUSTERS:
        rescale_effects(model, state, rng)


def rescale_eta(model: Model, state: State, rng: np.random.Generator) -> None:
    """Scale the whole linear predictor: few binary outcomes a group fix little but its ratios.

    Target: the distribution of the coefficients, the effects and their covariance, given the rest.
    Proposal: the first two times exp(e) and the last times exp(2 e), for a symmetric e.
    Thresholds stretch with them.
    Ratio: as in `rescale_effects`, times the coefficients' prior ratio and exp(e n_coef).
    """
    point, prior = state.point, model.prior
    amount = rng.standard_normal() * math.exp(-2 * rng.random()) * model.scale_step
    factor = math.exp(amount)
    coef, precision = point.coef * factor, point.precision / factor**2
    parameters = model.family.rescaled(state.parameters, factor)
    log_ratio = state.evaluate_trial(model, coef, state.effects() * factor, parameters)
    log_ratio += (model.n_coef + 2 * model.covariance_prior.n_free) * amount
    log_ratio += prior.log_coef(coef) - prior.log_coef(point.coef)
    log_ratio += parameter_gain(model.family, state.parameters, parameters)
    log_ratio += log_prior_at(model, state, precision, state.log_odds)
    log_ratio -= log_prior_at(model, state, point.precision, state.log_odds)
    if log_ratio > -rng.standard_exponential():
        state.keep_trial()
        point.coef[:], point.precision[:], state.parameters[:] = coef, precision, parameters
        point.atoms[:, : state.n_clusters] *= factor
        state.deviations = state.deviations * factor
