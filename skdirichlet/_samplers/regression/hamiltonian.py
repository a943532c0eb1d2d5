"""Move the coefficients and cluster values together, by Hamiltonian Monte Carlo."""

from __future__ import annotations

import math

import numpy as np

from skdirichlet._compile import inlined, lean_kernel
from skdirichlet._model.regression.families import Likelihood
from skdirichlet._model.regression.model import Model, Prior, Rows
from skdirichlet._samplers.regression.arrow import Arrow, colour, factor, whiten
from skdirichlet._samplers.regression.state import Cache, Point, State, evaluate

_MAX_STEPS = 32


def hamiltonian_step(model: Model, state: State, rng: np.random.Generator) -> None:
    """Leaves the law of the coefficients and cluster values, given the rest, invariant."""
    likelihood = state.likelihood(model)
    size, n_steps = state.tuning.angle, 1
    if not likelihood.exact:
        # An occasional short step frees a chain where the target is steeper than its surrogate.
        size = state.tuning.step_size
        n_steps = min(max(round(state.tuning.angle / size), 1), _MAX_STEPS)
        size *= 0.3 if rng.random() < 0.05 else rng.uniform(0.85, 1.15)
    position, trial = state.position(), state.trial()
    vectors = rng.standard_normal((1, len(position))).repeat(3, axis=0)
    arrow = factor(state.surrogate, likelihood.scale, model.prior, state.point)
    where = model.rows, likelihood, model.prior, state.point, state.cache, trial
    log_ratio = _trajectory(*where, arrow, position, vectors, size, n_steps)
    state.tuning.acceptance = 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 0.0))
    if rng.random() < state.tuning.acceptance:
        state.adopt(position, trial)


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
def _trajectory(
    rows: Rows,
    likelihood: Likelihood,
    prior: Prior,
    point: Point,
    cache: Cache,
    trial: Cache,
    arrow: Arrow,
    position: np.ndarray,
    vectors: np.ndarray,
    size: float,
    n_steps: int,
) -> float:
    """Move `position` with the momentum in `vectors[0]`; return the log Metropolis ratio.

    The mass matrix is the surrogate's precision, which does not depend on the values being moved.
    Kicks of tan(size / 2) and drifts of sin(size) keep the leapfrog reversible, and make it an
    exact rotation for a target that is as normal as the surrogate says.
    """
    momentum, force, drift, length = vectors[0], vectors[1], vectors[2], len(position)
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
    return log_ratio
