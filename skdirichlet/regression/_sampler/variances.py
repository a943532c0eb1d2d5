"""Update the covariance of the effects, their student weights, and the noise variance."""

from __future__ import annotations

import math

import numpy as np

from skdirichlet._numerics.compile import ZERO, lean_kernel
from skdirichlet._numerics.stream import Stream, gamma, normal, stream_of
from skdirichlet._numerics.triangular import cholesky, solve_upper
from skdirichlet.regression._model.model import Model, Prior
from skdirichlet.regression._sampler.state import Point, Scratch, State, adopt, evaluate

_MANY_CLUSTERS = 100  # below this, the covariance is loosely enough held to need no stretching


def draw_covariance(model: Model, state: State, rng: np.random.Generator) -> None:
    """The Gibbs step for the base measure's covariance, given the cluster values."""
    _draw_precision(model.prior, state.point, state.scratch, stream_of(rng))


@lean_kernel
def _draw_precision(prior: Prior, point: Point, scratch: Scratch, stream: Stream) -> None:
    """A Wishart draw, by Bartlett's decomposition."""
    atoms, count = point.atoms, point.n_clusters[0]
    q = len(atoms)
    scatter, column = scratch.lower, scratch.numbers[0]
    for a in range(q):
        for b in range(q):
            total = prior.effect_scale[a, b]
            for k in range(count):
                total += point.tightness[k] * atoms[a, k] * atoms[b, k]
            scatter[0, a, b], point.precision[a, b] = total, 0.0
    cholesky(scatter, ZERO, q)
    for j in range(q):
        for a in range(q):
            column[a] = normal(stream) if a > j else 0.0
        column[j] = math.sqrt(2.0 * gamma(stream, 0.5 * (prior.effect_df + count - j)))
        solve_upper(scatter, ZERO, column, ZERO)
        for a in range(q):
            for b in range(q):
                point.precision[a, b] += column[a] * column[b]


def draw_tightness(model: Model, state: State, rng: np.random.Generator) -> None:
    """The Gibbs step for the gamma weights that make normal effects student."""
    point = state.point
    atoms = point.atoms[:, : model.n_groups]
    square = np.einsum("ak,ab,bk->k", atoms, point.precision, atoms)
    draws = rng.standard_gamma((model.df + model.n_terms) / 2, model.n_groups)
    point.tightness[: model.n_groups] = 2 * draws / (model.df + square)


def draw_noise(model: Model, state: State, rng: np.random.Generator) -> None:
    """The Gibbs step for the noise variance. It must follow a step that fills the cache."""
    prior, loglik = model.noise_prior, state.cache.loglik
    assert prior is not None
    draw = rng.standard_gamma(prior.shape + len(model.rows.y) / 2)
    state.noise_variance = _rescale_noise(loglik, state.noise_variance, float(prior.scale), draw)


@lean_kernel
def _rescale_noise(loglik: np.ndarray, previous: float, prior_scale: float, draw: float) -> float:
    """The variance that a standard gamma `draw` gives, to which `loglik` is then brought."""
    total = 0.0
    for g in range(len(loglik)):
        total += loglik[g]
    variance = (prior_scale - previous * total) / draw
    for g in range(len(loglik)):
        loglik[g] *= previous / variance
    return variance


def stretch_effects(model: Model, state: State, rng: np.random.Generator) -> None:
    """Metropolis steps that rescale or shear the effects and their covariance together.

    Many weakly observed effects pin their covariance, and it pins them. Interweaving this
    non-centred move with the Gibbs step frees both (Yu and Meng 2011).
    """
    point, tuning, prior = state.point, state.tuning, model.prior
    if model.effects == "dirichlet" and state.n_clusters < _MANY_CLUSTERS:
        return
    likelihood, q = state.likelihood(model), model.n_terms
    trial = state.trial()
    for a, b in zip(*np.tril_indices(q) if q > 1 else ([0], [0]), strict=True):
        # Effect a gains `step` times effect b; the precision changes by the inverse map.
        amount = tuning.stretch[a, b] * rng.standard_normal()
        step, undo = (math.expm1(amount), math.expm1(-amount)) if a == b else (amount, -amount)
        position, precision = state.position(), point.precision.copy()
        position[model.n_coef + a :: q] += step * position[model.n_coef + b :: q]
        precision[b] += undo * precision[a]
        precision[:, b] += undo * precision[:, a]
        log_ratio = evaluate(model.rows, likelihood, position, point.labels, trial)
        log_ratio -= state.cache.loglik.sum() + (a == b) * prior.effect_df * amount
        log_ratio -= 0.5 * np.vdot(prior.effect_scale, precision - point.precision)
        tuning.stretch_accepted[a, b] = accepted = log_ratio > -rng.standard_exponential()
        if accepted:
            adopt(point, state.cache, position, trial)
            point.precision[:] = precision


def rescale_eta(model: Model, state: State, rng: np.random.Generator) -> None:
    """A Metropolis step that scales the coefficients, the effects and their covariance alike.

    With few binary outcomes a group, the data fix little more than the ratios among them.
    """
    point, prior, trial = state.point, model.prior, state.trial()
    amount = rng.standard_normal() * math.exp(-3 * rng.random())
    position, precision = (
        state.position() * math.exp(amount),
        point.precision * math.exp(-2 * amount),
    )
    log_ratio = evaluate(model.rows, state.likelihood(model), position, point.labels, trial)
    log_ratio += (
        model.n_coef - model.n_terms * prior.effect_df
    ) * amount - state.cache.loglik.sum()
    log_ratio += prior.log_coef(position[: model.n_coef]) - prior.log_coef(point.coef)
    log_ratio -= 0.5 * np.vdot(prior.effect_scale, precision - point.precision)
    if log_ratio > -rng.standard_exponential():
        adopt(point, state.cache, position, trial)
        point.precision[:] = precision
