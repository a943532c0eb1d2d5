"""Move the coefficients and cluster values together, by Hamiltonian Monte Carlo."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import inlined, lean_kernel
from skdirichlet.regression._model.model import Model, Prior
from skdirichlet.regression._model.rows import Likelihood, Rows
from skdirichlet.regression._model.surrogate import Surrogate
from skdirichlet.regression._sampler.block_cholesky import (
    BlockCholesky,
    blank_cholesky,
    colour,
    fill_cholesky,
    whiten,
)
from skdirichlet.regression._sampler.state import Cache, Point, State, Tuning, adopt, evaluate

_MAX_STEPS = 32


class Target(NamedTuple):
    """The posterior that a trajectory follows, and its quadratic stand-in."""

    rows: Rows
    likelihood: Likelihood
    prior: Prior
    surrogate: Surrogate


class Path(NamedTuple):
    """One trajectory. Its vectors are laid out as `State.position` is."""

    position: np.ndarray
    momentum: np.ndarray  # on the whitened scale
    force: np.ndarray
    drift: np.ndarray
    step_size: float
    n_steps: int
    threshold: float  # uniform: the end is accepted if its chance is greater


def blank_path(tuning: Tuning, exact: bool, length: int, rng: np.random.Generator) -> Path:
    """A trajectory's random choices."""
    size, n_steps = tuning.angle, 1
    if not exact:
        # Whole steps fill the trajectory, since one cut short would lose its overshoot.
        n_steps = max(round(size / tuning.step_size), 1)
        size, n_steps = size / n_steps, min(n_steps, _MAX_STEPS)
        # An occasional short step frees a chain where the target is steeper than its surrogate.
        size *= 0.3 if rng.random() < 0.05 else rng.uniform(0.85, 1.15)
    position, force, drift = np.empty(length), np.empty(length), np.empty(length)
    return Path(position, rng.standard_normal(length), force, drift, size, n_steps, rng.random())


def hamiltonian_step(model: Model, state: State, rng: np.random.Generator) -> None:
    """Leaves the law of the coefficients and cluster values, given the rest, invariant."""
    likelihood, count = state.likelihood(model), state.n_clusters
    path = blank_path(state.tuning, likelihood.exact, model.n_coef + model.n_terms * count, rng)
    target = Target(model.rows, likelihood, model.prior, state.surrogate)
    root = blank_cholesky(state.surrogate, count)
    state.tuning.acceptance = _transition(target, state.point, state.cache, state.trial, root, path)


@inlined
def _gradient(target: Target, point: Point, score: np.ndarray, path: Path) -> float:
    """Fill the force with the log posterior's gradient, given the scores; return the log prior."""
    rows, prior, position, out = target.rows, target.prior, path.position, path.force
    (p, n), q = rows.x.shape, len(rows.z)
    log_prior = 0.0
    for j in range(p):
        slope = 0.0
        for k in range(p):
            slope -= prior.coef_precision[j, k] * (position[k] - prior.coef_mean[k])
        log_prior += 0.5 * slope * (position[j] - prior.coef_mean[j])
        for i in range(n):
            slope += rows.x[j, i] * score[i]
        out[j] = slope
    for a in range(q):
        for k in range(point.n_clusters[0]):
            slope = 0.0
            for b in range(q):
                slope -= (
                    point.precision_weights[k] * point.precision[a, b] * position[p + q * k + b]
                )
            log_prior += 0.5 * slope * position[p + q * k + a]
            out[p + q * k + a] = slope
        for g in range(len(point.labels)):
            slope = 0.0
            for i in range(np.uintp(rows.starts[g]), np.uintp(rows.starts[g + 1])):
                slope += rows.z[a, i] * score[i]
            out[p + q * point.labels[g] + a] += slope
    return log_prior


@lean_kernel
def _transition(
    target: Target, point: Point, cache: Cache, trial: Cache, root: BlockCholesky, path: Path
) -> float:
    """Follow the path, move to its end or stay, and return the chance of moving.

    Target: the law of the coefficients and cluster values, given the rest.
    Proposal: leapfrog steps whose mass matrix is the surrogate's precision, which does not depend
    on the values being moved. Kicks of tan(size / 2) and drifts of sin(size) keep them reversible,
    and make them an exact rotation for a target that is as normal as the surrogate says.
    Ratio: exp(the gain in log posterior, less the gain in kinetic energy).
    """
    rows, likelihood, prior, surrogate = target
    position, momentum, force, drift, size, n_steps, threshold = path
    length, p, q = len(position), len(point.coef), len(point.atoms)
    fill_cholesky(surrogate, likelihood.scale, prior.coef_precision, point, root)
    for j in range(length):
        position[j] = point.coef[j] if j < p else point.atoms[(j - p) % q, (j - p) // q]
    kick, stride, log_ratio = math.tan(size / 2), math.sin(size), 0.0
    for step in range(n_steps + 1):
        height = evaluate(rows, likelihood, position, point.labels, trial if step else cache)
        height += _gradient(target, point, cache.work.score, path)
        whiten(root, force)
        kicks = (step > 0) + (step < n_steps)
        log_ratio += height * ((step == n_steps) - (step == 0))
        for j in range(length):
            pushed = momentum[j] + kicks * kick * force[j]
            log_ratio -= 0.5 * (pushed * pushed - momentum[j] * momentum[j])
            momentum[j] = drift[j] = pushed
        if step < n_steps:
            colour(root, drift)
            for j in range(length):
                position[j] += stride * drift[j]
    chance = 1.0 if log_ratio >= 0.0 else (math.exp(log_ratio) if log_ratio < 0.0 else 0.0)
    if threshold < chance:
        adopt(point, cache, position, trial)
    return chance
