"""Updates of what all clusters share: the coefficients, the base measure and the concentrations."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from skdirichlet._numerics.compile import lean_kernel
from skdirichlet._numerics.stream import stream_of
from skdirichlet.cluster._inference.mcmc.effects import update_effects
from skdirichlet.cluster._inference.mcmc.pool_shares import count_draws, draw_shares
from skdirichlet.cluster._inference.mcmc.scalars import (
    draw_concentration,
    draw_group_concentration,
    draw_on_grid,
)
from skdirichlet.cluster._inference.mcmc.state import State, recount, shift_rows
from skdirichlet.cluster._model.components import draw_atoms, refresh, with_kappa
from skdirichlet.cluster._model.components.normal import atom_blocks, sums
from skdirichlet.cluster._model.model import NestedModel
from skdirichlet.cluster._model.pool import SHARED, WITHIN, cluster_counts
from skdirichlet.cluster._model.records import COUNT, LOCATION, WEIGHT, in_use


@lean_kernel
def _cross_products(
    covariates: np.ndarray, values: np.ndarray, component: np.ndarray, sums: np.ndarray
) -> None:
    """For each component, the sum over its rows of (x, 1) times (x, value)."""
    p, d = covariates.shape[1], values.shape[1]
    for row in range(len(component)):
        c = component[row]
        for a in range(p + 1):
            x = covariates[row, a] if a < p else 1.0
            if x != 0.0:
                for b in range(p):
                    sums[c, a, b] += x * covariates[row, b]
                for b in range(d):
                    sums[c, a, p + b] += x * values[row, b]


def coef_conditional(
    model: NestedModel, state: State, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The normal of the coefficients: its mean, and the Cholesky factor of its precision.

    It is given the labels and a fresh draw of the covariances. The components' means are integrated
    out, or the coefficients would crawl along the ridge that they share with them.
    """
    (d, p), used, whitening = (
        state.coef.shape,
        in_use(state.tables),
        model.frame["whitening"] / state.scale,
    )
    atoms = state.tables[used]
    place = (np.cumsum(used) - 1).reshape(used.shape)
    sums = np.zeros((len(atoms), p + 1, p + d))
    component = place[state.table_of[model.group], state.rows.labels]
    _cross_products(model.covariates, state.rows.values, component, sums)
    totals, counts = sums[:, p], atoms[:, 0, None, None]
    centred = sums[:, :p] - totals[:, :p, None] * totals[:, None] / (state.base.kappa + counts)

    draw_atoms(state.base, atoms, rng)
    roots = atom_blocks(d, atoms)[0]
    raw_roots = roots @ whitening
    precisions = np.einsum("cka,ckb->cab", raw_roots, raw_roots)
    precision = np.einsum("cab,cij->aibj", precisions, centred[:, :, :p]).reshape(d * p, d * p)
    slope = np.einsum("cab,cib->ai", raw_roots.transpose(0, 2, 1) @ roots, centred[:, :, p:])

    prior = model.priors["coef_prior"]
    prior_precision = 1 / np.square(prior.sd)
    slope = slope.ravel() + prior_precision * (prior.mean - state.coef.ravel())
    # The last term outweighs rounding error when covariates are collinear and the prior is flat.
    precision += np.diag(prior_precision + 1e-13 * np.abs(np.diag(precision)))
    factor = np.linalg.cholesky(precision)
    return state.coef.ravel() + np.linalg.solve(factor.T, np.linalg.solve(factor, slope)), factor


def _update_coef(model: NestedModel, state: State, rng: np.random.Generator) -> None:
    """Leave the posterior of the coefficients and labels invariant, and move the residuals."""
    mean, factor = coef_conditional(model, state, rng)
    coef = mean + np.linalg.solve(factor.T, rng.standard_normal(len(mean)))
    shift_rows(state, model.fixed_part(state.coef - coef.reshape(state.coef.shape)) / state.scale)
    state.coef = coef.reshape(state.coef.shape)
    recount(model, state)


def _update_scaling(model: NestedModel, state: State, rng: np.random.Generator) -> None:
    """Leave invariant the posterior of the base measure, given the labels and with no atoms."""
    n, total, squares = (part[:, None] for part in sums(state.tables[in_use(state.tables)]))
    scatter, df = np.maximum(squares - total**2 / n, 0) * state.scale**2, state.base.df
    mean = total / n * state.scale + state.location

    def log_density(location: Any, log_scale: Any, log_kappa: Any) -> np.ndarray:
        spread = 1 + n * np.exp(-log_kappa)
        q = (scatter + n / spread * (mean - location) ** 2) * np.exp(-2 * log_scale)
        misfit = q if state.base.family == LOCATION else (df + n) * np.log1p(q)
        log_fit = -(misfit + np.log(spread)).sum(axis=0) / 2 - model.n_rows * log_scale
        return log_fit + model.log_scaling_prior(location, log_scale, log_kappa)

    location, log_scale, log_kappa = (
        state.location,
        math.log(state.scale),
        math.log(state.base.kappa),
    )
    log_scale = draw_on_grid(
        lambda x: log_density(location, x, log_kappa), log_scale, model.n_rows, rng
    )
    if model.learns_base:
        unit = min(math.exp(log_scale - log_kappa / 2), model.priors["base_mean"].sd / model.unit)
        location = unit * draw_on_grid(
            lambda x: log_density(unit * x, log_scale, log_kappa), location / unit, len(n), rng
        )
        log_kappa = draw_on_grid(
            lambda x: log_density(location, log_scale, x), log_kappa, len(n), rng
        )
        state.base = with_kappa(model.base, math.exp(log_kappa))
    shift_rows(state, np.array((state.location - location) / state.scale))
    factor = state.scale / math.exp(log_scale)
    for part in (state.rows.values, state.rows.centres, state.rows.steps, state.effects):
        part *= factor
    state.location, state.scale, state.effect_sd = (
        location,
        math.exp(log_scale),
        state.effect_sd * factor,
    )
    for table in state.tables:
        refresh(state.base, table, 0)
    state.tables[:, 0, WEIGHT] = state.observation_concentration
    recount(model, state)


def update_parameters(model: NestedModel, state: State, rng: np.random.Generator) -> None:
    """Update what the model has of coefficients, effects and a scaling, given the labels."""
    if model.has_effects:
        update_effects(model, state, rng)
    elif state.coef.size:
        _update_coef(model, state, rng)
    if model.is_rescaled:
        _update_scaling(model, state, rng)


def update_mixing(model: NestedModel, state: State, rng: np.random.Generator) -> None:
    """Draw the concentrations. A pool's shares are integrated out for that, and drawn after."""
    tables, used, stream = state.tables, in_use(state.tables), stream_of(rng)
    if state.is_pooled:
        n_draws = int(count_draws(model.base.d, tables[0], stream))
        sizes = cluster_counts(model.base.d, tables[0])[0]
    else:
        n_draws, sizes = int(used.sum()), (tables[:, :, COUNT] * used).sum(axis=1)
    prior, state.n_base_draws = model.observation_concentration, n_draws
    within = draw_concentration(
        prior, state.observation_concentration, n_draws, sizes[sizes > 0], rng
    )
    state.observation_concentration = tables[:, 0, WITHIN if state.is_pooled else WEIGHT] = within
    if model.shared_concentration is not None:
        prior, sizes = model.shared_concentration, np.array([n_draws])
        shared = draw_concentration(prior, state.shared_concentration, int(used.sum()), sizes, rng)
        state.shared_concentration = tables[0, 0, SHARED] = shared
        draw_shares(tables[0], stream)
    n_clusters = int(np.count_nonzero(state.cluster_sizes()))
    state.group_concentration = draw_group_concentration(
        model, state.group_concentration, n_clusters, rng
    )
