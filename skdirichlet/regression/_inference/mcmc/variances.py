"""Update the covariance of the effects."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import ZERO, as_index, inlined, kernel, lean_kernel
from skdirichlet._numerics.stream import Stream, accept, normal, stream_of
from skdirichlet._numerics.triangular import cholesky, invert, solve_lower, solve_upper
from skdirichlet.regression._inference.mcmc.covariance import (
    SCATTER,
    count_linked,
    draw_precision,
    log_density,
    precision_from,
)
from skdirichlet.regression._inference.mcmc.family_step import parameter_gain
from skdirichlet.regression._inference.mcmc.state import Point, State, Target, evaluate_either
from skdirichlet.regression._likelihood.evaluation import Cache
from skdirichlet.regression._model.covariance import CovariancePrior
from skdirichlet.regression._model.model import Model, Prior

_STRIDE = 2.4  # sds: the best random walk on a normal distribution (Gelman, Roberts and Gilks 1996)
# The information on a log sd, for each normal value, at which that stride is a centred step's.
_PINNED = 2 * _STRIDE**2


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


def log_prior_at(model: Model, state: State, precision: np.ndarray) -> float:
    """The log density of D, less a constant, were this the base measure's precision."""
    multiplier = 1 / state.centres_share()
    return log_density(model.covariance_prior, precision, multiplier, state.scratch.lower)


class _Spread(NamedTuple):
    """The effects' prior, and what their values need beside the point."""

    prior: CovariancePrior
    multiplier: float  # D over the base measure's covariance
    deviations: np.ndarray
    alone: np.ndarray
    stack: np.ndarray


def rescale_effects(model: Model, state: State, rng: np.random.Generator) -> None:
    """The non-centred move: with b = L u and u held, change each entry of the Cholesky factor L.

    Many weakly observed effects pin their covariance, and it pins them, most of all when it is
    nearly singular. Interweaving this move with the centred one frees both (Yu and Meng 2011).

    Target: the distribution of L and the coefficients, given u and the rest.
    Proposal: one entry takes a normal step, and the coefficients follow on the quadratic's
    regression line. The step is a draw from the quadratic if that is exact, and else a random walk
    of that width. The move keeps to the states where the centred one would be shorter.
    Ratio: that of the likelihood and the priors, times |L[b, b]|^m for the m entries of column b.
    """
    multiplier, stack = 1 / state.centres_share(), state.scratch.lower
    spread = _Spread(model.covariance_prior, multiplier, state.deviations, state.alone, stack)
    _move_root(state.target(model), state.point, spread, state.cache, state.trial, stream_of(rng))


@kernel
def _move_root(
    target: Target, point: Point, spread: _Spread, cache: Cache, trial: Cache, stream: Stream
) -> None:
    (prior, multiplier, deviations, alone, stack), precision = spread, point.precision
    (n_groups, q, p), root, offered = target.quadratic.cross.shape, stack[2], stack[3]
    position, line, row = np.empty(p + q * n_groups), np.empty(p + n_groups), np.empty(q)
    of_coef, most = np.empty((1, p, p)), _PINNED * (point.n_clusters[0] + deviations.shape[1])
    for i in range(p):
        for j in range(p):
            gram = target.likelihood.scale * target.quadratic.gram[i, j]
            of_coef[0, i, j] = gram + target.prior.coef_precision[i, j]
    cholesky(of_coef, ZERO, p)
    for b in range(q):
        for a in range(b, q):
            if not prior.linked[a, b]:
                continue
            invert(stack, precision, 1.0, root)
            cholesky(stack, as_index(2), q)
            for c in range(q):
                row[c] = 1.0 * (c == b)
            solve_upper(stack, as_index(2), row, ZERO)  # u[b] is this row times an effect
            for j in range(p):
                position[j] = point.coef[j]
            for g in range(n_groups):
                line[p + g] = 0.0
                for c in range(q):
                    within = deviations[c, g] if len(deviations) else 0.0
                    position[p + q * g + c] = value = point.atoms[c, point.labels[g]] + within
                    line[p + g] += row[c] * value
            curvature, pivot = _regress(target, of_coef, a, line), root[a, a]
            if not 0.0 < curvature * pivot * pivot < most:
                continue
            step, log_ratio = _STRIDE * normal(stream) / math.sqrt(curvature), 0.0
            if target.likelihood.exact:
                slope = _slope_along(target, position, a, line)
                step = step / _STRIDE + slope / curvature
                log_ratio = step * (0.5 * curvature * step - slope)
            root[a, b] += step
            if not curvature * root[a, a] ** 2 < most:
                continue
            precision_from(stack, as_index(2), offered)
            log_ratio += count_linked(prior, a, a) * math.log(abs(root[a, a]) / pivot)
            log_ratio += log_density(prior, offered, multiplier, stack)
            log_ratio -= log_density(prior, precision, multiplier, stack)
            for j in range(p):
                position[j] += step * line[j]
            for g in range(n_groups):
                position[p + q * g + a] += step * line[p + g]
                log_ratio -= cache.loglik[g]
            log_ratio += _log_coef(target.prior, position) - _log_coef(target.prior, point.coef)
            if not accept(stream, log_ratio + evaluate_either(target, position, alone, trial)):
                continue
            _copy(position, point.coef)
            _copy(trial.loglik, cache.loglik)
            if not target.likelihood.exact:
                _copy(trial.fixed, cache.fixed)
            for c in range(q):
                _copy(offered[c], precision[c])
            _shear(point.atoms, point.n_clusters[0], a, row, step)
            _shear(deviations, deviations.shape[1], a, row, step)


@inlined
def _regress(target: Target, of_coef: np.ndarray, a: int, line: np.ndarray) -> float:
    """Given the groups' steps in term a, fill the coefficients'. Returns the line's curvature."""
    quadratic, scale, p, total = target.quadratic, target.likelihood.scale, of_coef.shape[1], 0.0
    for j in range(p):
        line[j] = 0.0
    for g in range(len(line) - p):
        step = scale * line[p + g]
        total += step * line[p + g] * quadratic.information[g, a, a]
        for j in range(p):
            line[j] -= step * quadratic.cross[g, a, j]
    solve_lower(of_coef, ZERO, line, ZERO)
    for j in range(p):
        total -= line[j] * line[j]
    solve_upper(of_coef, ZERO, line, ZERO)
    return total


@inlined
def _slope_along(target: Target, position: np.ndarray, a: int, line: np.ndarray) -> float:
    """Of the quadratic and the coefficients' prior. On that line, their own values drop out."""
    quadratic, prior, total, of_prior = target.quadratic, target.prior, 0.0, 0.0
    n_groups, q, p = quadratic.cross.shape
    for j in range(p):
        total += line[j] * quadratic.coef_linear[j]
        for k in range(p):
            of_prior += line[j] * prior.coef_precision[j, k] * prior.coef_mean[k]
    for g in range(n_groups):
        total += line[p + g] * quadratic.linear[g, a]
        for c in range(q):
            weight = line[p + g] * quadratic.information[g, a, c]
            for j in range(p):
                weight += line[j] * quadratic.cross[g, c, j]
            total -= weight * position[p + q * g + c]
    return target.likelihood.scale * total + of_prior


@inlined
def _log_coef(prior: Prior, coef: np.ndarray) -> float:
    mean, total = prior.coef_mean, 0.0
    for j in range(len(mean)):
        for k in range(len(mean)):
            total -= 0.5 * (coef[j] - mean[j]) * prior.coef_precision[j, k] * (coef[k] - mean[k])
    return total


@inlined
def _copy(source: np.ndarray, into: np.ndarray) -> None:
    for i in range(len(into)):
        into[i] = source[i]


@inlined
def _shear(values: np.ndarray, count: int, a: int, row: np.ndarray, step: float) -> None:
    for k in range(count):
        along = 0.0
        for c in range(len(row)):
            along += row[c] * values[c, k]
        values[a, k] += step * along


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
    log_ratio += log_prior_at(model, state, precision)
    log_ratio -= log_prior_at(model, state, point.precision)
    if log_ratio > -rng.standard_exponential():
        state.keep_trial()
        point.coef[:], point.precision[:], state.parameters[:] = coef, precision, parameters
        point.atoms[:, : state.n_clusters] *= factor
        state.deviations = state.deviations * factor
