"""Update the covariance of the effects."""

from __future__ import annotations

import math
from itertools import combinations_with_replacement

import numpy as np

from skdirichlet._numerics.compile import ZERO, lean_kernel
from skdirichlet._numerics.stream import Stream, gamma, normal, stream_of
from skdirichlet._numerics.triangular import cholesky, solve_upper
from skdirichlet.regression._inference.mcmc.family_step import parameter_gain
from skdirichlet.regression._inference.mcmc.state import Point, Scratch, State
from skdirichlet.regression._model.model import Model

_MANY_CLUSTERS = 100  # below this, the covariance is loosely enough held to need no stretching


def draw_covariance(model: Model, state: State, rng: np.random.Generator) -> None:
    """The Gibbs step for the base measure's covariance, given the cluster values."""
    prior = model.prior
    draw_precision(prior.effect_df, prior.effect_scale, state.point, state.scratch, stream_of(rng))


@lean_kernel
def draw_precision(
    df: float, scale: np.ndarray, point: Point, scratch: Scratch, stream: Stream
) -> None:
    """A Wishart draw, by Bartlett's decomposition."""
    atoms, count = point.atoms, point.n_clusters[0]
    q = len(atoms)
    scatter, column = scratch.lower, scratch.information
    for a in range(q):
        for b in range(q):
            total = scale[a, b]
            for k in range(count):
                total += point.precision_weights[k] * atoms[a, k] * atoms[b, k]
            scatter[0, a, b], point.precision[a, b] = total, 0.0
    cholesky(scatter, ZERO, q)
    for j in range(q):
        for a in range(q):
            column[a] = normal(stream) if a > j else 0.0
        column[j] = math.sqrt(2.0 * gamma(stream, 0.5 * (df + count - j)))
        solve_upper(scatter, ZERO, column, ZERO)
        for a in range(q):
            for b in range(q):
                point.precision[a, b] += column[a] * column[b]


def rescale_effects(model: Model, state: State, rng: np.random.Generator) -> None:
    """Rescale or shear the effects and their covariance together.

    Many weakly observed effects pin their covariance, and it pins them. Interweaving this
    non-centred move with the Gibbs step frees both (Yu and Meng 2011).

    Target: their joint distribution, given the rest.
    Proposal: b -> M b and D -> M D M', where M scales one term by exp(e), or adds to it e times
    another, for a normal e.
    Ratio: that of the likelihood, times det(M)^-df exp(-tr(S (new - old precision)) / 2) for the
    prior InverseWishart(df, S). The effects' own density cancels against their Jacobian.
    """
    point, tuning, prior = state.point, state.tuning, model.prior
    if not tuning.rescales:
        return
    share = state.centres_share()
    for b, a in combinations_with_replacement(range(model.n_terms), 2):
        # Effect a gains `step` times effect b; the precision changes by the inverse map.
        amount = tuning.scale_steps[a, b] * rng.standard_normal()
        step, undo = (math.expm1(amount), math.expm1(-amount)) if a == b else (amount, -amount)
        effects, precision = state.effects(), point.precision.copy()
        effects[a] += step * effects[b]
        precision[b] += undo * precision[a]
        precision[:, b] += undo * precision[:, a]
        log_ratio = state.evaluate_trial(model, point.coef, effects, state.parameters)
        log_ratio -= (a == b) * prior.effect_df * amount
        log_ratio -= share * np.vdot(prior.effect_scale, precision - point.precision) / 2
        tuning.scale_accepted[a, b] = accepted = log_ratio > -rng.standard_exponential()
        if accepted:
            state.keep_trial()
            point.precision[:] = precision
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
    log_ratio += (model.n_coef - model.n_terms * prior.effect_df) * amount
    log_ratio += prior.log_coef(coef) - prior.log_coef(point.coef)
    log_ratio += parameter_gain(model.family, state.parameters, parameters)
    log_ratio -= (
        state.centres_share() * np.vdot(prior.effect_scale, precision - point.precision) / 2
    )
    if log_ratio > -rng.standard_exponential():
        state.keep_trial()
        point.coef[:], point.precision[:], state.parameters[:] = coef, precision, parameters
        point.atoms[:, : state.n_clusters] *= factor
        state.deviations = state.deviations * factor
