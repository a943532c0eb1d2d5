"""Move the coefficients and cluster values together, by Hamiltonian Monte Carlo."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import inlined, lean_kernel
from skdirichlet.regression._inference.mcmc.block_cholesky import (
    BlockCholesky,
    blank_cholesky,
    colour,
    fill_cholesky,
    whiten,
)
from skdirichlet.regression._inference.mcmc.conjugate import rotate
from skdirichlet.regression._inference.mcmc.state import Point, State, Target, Tuning, adopt
from skdirichlet.regression._likelihood.evaluation import Cache, evaluate
from skdirichlet.regression._likelihood.quadratic import is_exact
from skdirichlet.regression._model.model import Model, Prior

_MAX_STEPS = 32


class Path(NamedTuple):
    """One trajectory. Its vectors are laid out as `State.position` is."""

    position: np.ndarray
    momentum: np.ndarray  # on the whitened scale
    force: np.ndarray
    drift: np.ndarray
    step_size: float
    n_steps: int
    threshold: float  # uniform: the end is accepted if its chance is greater


def blank_path(tuning: Tuning, length: int, rng: np.random.Generator) -> Path:
    """A trajectory's random choices."""
    # Whole steps fill the trajectory, since one cut short would lose its overshoot.
    n_steps = max(round(tuning.angle / tuning.step_size), 1)
    size, n_steps = tuning.angle / n_steps, min(n_steps, _MAX_STEPS)
    # An occasional short step frees a chain where the target is steeper than its quadratic.
    size *= 0.3 if rng.random() < 0.05 else 0.85 + 0.3 * rng.random()
    position, momentum, force, drift = np.empty((4, length))
    return Path(
        position, rng.standard_normal(out=momentum), force, drift, size, n_steps, rng.random()
    )


def hamiltonian_step(model: Model, state: State, rng: np.random.Generator) -> None:
    """Leaves the distribution of the coefficients and cluster values, given the rest, invariant."""
    point, tuning, count = state.point, state.tuning, state.n_clusters
    if is_exact(model):  # the trajectory has a closed form
        scale = state.likelihood(model).scale
        rotate(model.prior, state.quadratic, scale, point, tuning.angle, rng)
        state.refresh(model)
        return
    path = blank_path(tuning, model.n_coef + model.n_terms * count, rng)
    root = blank_cholesky(state.quadratic, count)
    tuning.acceptance = _transition(
        state.target(model), point, state.cache, state.trial, root, path
    )
    if path.threshold < tuning.acceptance:
        adopt(point, path.position)
        state.keep_trial()


@inlined
def add_prior_gradient(prior: Prior, position: np.ndarray, out: np.ndarray) -> float:
    """Add the gradient of the coefficients' log prior, and return that log prior."""
    log_prior = 0.0
    for j in range(len(prior.coef_mean)):
        slope = 0.0
        for k in range(len(prior.coef_mean)):
            slope -= prior.coef_precision[j, k] * (position[k] - prior.coef_mean[k])
        log_prior += 0.5 * slope * (position[j] - prior.coef_mean[j])
        out[j] += slope
    return log_prior


@inlined
def _add_base_gradient(point: Point, position: np.ndarray, out: np.ndarray) -> float:
    """Add the gradient of the cluster values' log prior, and return that log prior."""
    p, q, log_prior = len(point.coef), len(point.atoms), 0.0
    for a in range(q):
        for k in range(point.n_clusters[0]):
            slope = 0.0
            for b in range(q):
                slope -= point.precision[a, b] * position[p + q * k + b]
            slope *= point.precision_weights[k]
            log_prior += 0.5 * slope * position[p + q * k + a]
            out[p + q * k + a] += slope
    return log_prior


@inlined
def kick(path: Path, step: int, height: float) -> float:
    """Push the momentum by the whitened force, and set the whitened drift.

    Returns this step's part of the log ratio, given the log posterior here.
    """
    push = ((step > 0) + (step < path.n_steps)) * math.tan(path.step_size / 2)
    log_ratio, stride = height * ((step == path.n_steps) - (step == 0)), math.sin(path.step_size)
    momentum, force, drift = path.momentum, path.force, path.drift
    for j in range(len(momentum)):
        pushed = momentum[j] + push * force[j]
        log_ratio -= 0.5 * (pushed * pushed - momentum[j] * momentum[j])
        momentum[j], drift[j] = pushed, stride * pushed
    return log_ratio


@inlined
def chance_of(log_ratio: float) -> float:
    """Metropolis's. It is 0 for NaN."""
    return 1.0 if log_ratio >= 0.0 else (math.exp(log_ratio) if log_ratio < 0.0 else 0.0)


@lean_kernel
def _transition(
    target: Target, point: Point, cache: Cache, trial: Cache, root: BlockCholesky, path: Path
) -> float:
    """Follow the path, leave its end evaluated in `trial`, and return the chance of moving there.

    Target: the distribution of the coefficients and cluster values, given the rest.
    Proposal: leapfrog steps whose mass matrix is the quadratic's precision, which does not depend
    on the values being moved. Kicks of tan(size / 2) and drifts of sin(size) keep them reversible,
    and make them an exact rotation for a target that is as normal as the quadratic says.
    Ratio: exp(the gain in log posterior, less the gain in kinetic energy).
    """
    rows, likelihood, prior, quadratic = target
    position, p, q, log_ratio = path.position, len(point.coef), len(point.atoms), 0.0
    fill_cholesky(quadratic, likelihood.scale, prior.coef_precision, point, root)
    for j in range(p):
        position[j] = point.coef[j]
    for k in range(point.n_clusters[0]):
        for a in range(q):
            position[p + q * k + a] = point.atoms[a, k]
    for step in range(path.n_steps + 1):
        into = trial if step else cache
        height = evaluate(rows, likelihood, position, point.labels, into, path.force)
        height += add_prior_gradient(prior, position, path.force) + _add_base_gradient(
            point, position, path.force
        )
        whiten(root, path.force)
        log_ratio += kick(path, step, height)
        if step < path.n_steps:
            colour(root, path.drift)
            for j in range(len(position)):
                position[j] += path.drift[j]
    return chance_of(log_ratio)
