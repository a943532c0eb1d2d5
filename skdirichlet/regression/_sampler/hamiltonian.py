"""Move the coefficients and cluster values together, by Hamiltonian Monte Carlo."""

from __future__ import annotations

import math

import numpy as np

from skdirichlet._numerics.compile import inlined, lean_kernel
from skdirichlet.regression._model.families import Likelihood
from skdirichlet.regression._model.model import Model, Prior, Rows
from skdirichlet.regression._model.surrogate import Surrogate
from skdirichlet.regression._sampler.block_cholesky import (
    Arrow,
    blank_arrow,
    colour,
    fill_arrow,
    whiten,
)
from skdirichlet.regression._sampler.state import Cache, Point, State, adopt, evaluate

_MAX_STEPS = 32


def hamiltonian_step(model: Model, state: State, rng: np.random.Generator) -> None:
    """Leaves the law of the coefficients and cluster values, given the rest, invariant."""
    likelihood = state.likelihood(model)
    size, n_steps = state.tuning.angle, 1
    if not likelihood.exact:
        # Whole steps fill the trajectory, since one cut short would lose its overshoot.
        n_steps = max(round(size / state.tuning.step_size), 1)
        size, n_steps = size / n_steps, min(n_steps, _MAX_STEPS)
        # An occasional short step frees a chain where the target is steeper than its surrogate.
        size *= 0.3 if rng.random() < 0.05 else rng.uniform(0.85, 1.15)
    count = state.n_clusters
    vectors = np.empty((4, model.n_coef + model.n_terms * count))
    rng.standard_normal(out=vectors[1])
    target = model.rows, likelihood, model.prior, state.surrogate
    space = state.trial(), blank_arrow(state.surrogate, count), vectors
    state.tuning.acceptance = _transition(
        *target, state.point, state.cache, *space, size, n_steps, rng.random()
    )


@inlined
def _gradient(
    rows: Rows,
    prior: Prior,
    point: Point,
    position: np.ndarray,
    work: np.ndarray,
    out: np.ndarray,
) -> float:
    """Fill `out` with the log posterior's gradient, given the scores; return the log prior."""
    (p, n), q = rows.x.shape, len(rows.z)
    log_prior = 0.0
    for j in range(p):
        slope = 0.0
        for k in range(p):
            slope -= prior.coef_precision[j, k] * (position[k] - prior.coef_mean[k])
        log_prior += 0.5 * slope * (position[j] - prior.coef_mean[j])
        for i in range(n):
            slope += rows.x[j, i] * work[2, i]
        out[j] = slope
    for a in range(q):
        for k in range(point.n_clusters[0]):
            slope = 0.0
            for b in range(q):
                slope -= point.tightness[k] * point.precision[a, b] * position[p + q * k + b]
            log_prior += 0.5 * slope * position[p + q * k + a]
            out[p + q * k + a] = slope
        for g in range(len(point.labels)):
            slope = 0.0
            for i in range(np.uintp(rows.starts[g]), np.uintp(rows.starts[g + 1])):
                slope += rows.z[a, i] * work[2, i]
            out[p + q * point.labels[g] + a] += slope
    return log_prior


@lean_kernel
def _transition(
    rows: Rows,
    likelihood: Likelihood,
    prior: Prior,
    surrogate: Surrogate,
    point: Point,
    cache: Cache,
    trial: Cache,
    arrow: Arrow,
    vectors: np.ndarray,
    size: float,
    n_steps: int,
    u: float,
) -> float:
    """Follow the momentum in `vectors[1]`, and move if `u` is below the chance that is returned.

    The mass matrix is the surrogate's precision, which does not depend on the values being moved.
    Kicks of tan(size / 2) and drifts of sin(size) keep the leapfrog reversible, and make it an
    exact rotation for a target that is as normal as the surrogate says.
    """
    position, momentum, force, drift = vectors[0], vectors[1], vectors[2], vectors[3]
    length, p, q = len(position), len(point.coef), len(point.atoms)
    fill_arrow(surrogate, likelihood.scale, prior.coef_precision, point, arrow)
    for j in range(length):
        position[j] = point.coef[j] if j < p else point.atoms[(j - p) % q, (j - p) // q]
    kick, stride, log_ratio = math.tan(size / 2), math.sin(size), 0.0
    for step in range(n_steps + 1):
        target = evaluate(rows, likelihood, position, point.labels, trial if step else cache)
        target += _gradient(rows, prior, point, position, cache.work, force)
        whiten(arrow, force)
        kicks = (step > 0) + (step < n_steps)
        log_ratio += target * ((step == n_steps) - (step == 0))
        for j in range(length):
            pushed = momentum[j] + kicks * kick * force[j]
            log_ratio -= 0.5 * (pushed * pushed - momentum[j] * momentum[j])
            momentum[j] = drift[j] = pushed
        if step < n_steps:
            colour(arrow, drift)
            for j in range(length):
                position[j] += stride * drift[j]
    chance = 1.0 if log_ratio >= 0.0 else (math.exp(log_ratio) if log_ratio < 0.0 else 0.0)
    if u < chance:
        adopt(point, cache, position, trial)
    return chance
