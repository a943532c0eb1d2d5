"""Updates of what all clusters share: the coefficients and the concentrations."""

from __future__ import annotations

import math

import numpy as np

from skdirichlet._numerics.compile import lean_kernel
from skdirichlet._numerics.stream import stream_of
from skdirichlet.cluster._inference.mcmc.pool_shares import count_draws, draw_shares
from skdirichlet.cluster._inference.mcmc.state import State, recount
from skdirichlet.cluster._model.components import draw_atoms
from skdirichlet.cluster._model.components.normal import atom_blocks
from skdirichlet.cluster._model.model import NestedModel
from skdirichlet.cluster._model.pool import SHARED, WITHIN, cluster_counts
from skdirichlet.cluster._model.records import COUNT, WEIGHT, in_use
from skdirichlet.priors import Gamma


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
    (d, p), used, whitening = state.coef.shape, in_use(state.tables), model.frame["whitening"]
    atoms = state.tables[used]
    place = (np.cumsum(used) - 1).reshape(used.shape)
    sums = np.zeros((len(atoms), p + 1, p + d))
    component = place[state.table_of[model.group], state.rows.labels]
    _cross_products(model.covariates, state.rows.values, component, sums)
    totals, counts = sums[:, p], atoms[:, 0, None, None]
    centred = sums[:, :p] - totals[:, :p, None] * totals[:, None] / (model.base.kappa + counts)

    draw_atoms(model.base, atoms, rng)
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


def update_coef(model: NestedModel, state: State, rng: np.random.Generator) -> None:
    """Leave the posterior of the coefficients and labels invariant, and move the residuals."""
    if not state.coef.size:
        return
    mean, factor = coef_conditional(model, state, rng)
    coef = mean + np.linalg.solve(factor.T, rng.standard_normal(len(mean)))
    change = model.effect(coef.reshape(state.coef.shape) - state.coef)
    state.coef = coef.reshape(state.coef.shape)
    state.rows.values[:] -= change
    if len(state.rows.steps):
        state.rows.centres[:] -= change
    recount(model, state)


def draw_concentration(
    prior: Gamma | float, value: float, n_parts: int, sizes: np.ndarray, rng: np.random.Generator
) -> float:
    """Leave invariant the posterior of a concentration that partitions of several sizes share.

    They have `n_parts` parts in all. Each gets an auxiliary Beta(concentration, size) variable
    (after Escobar and West 1995), drawn as a product so that its logarithm cannot underflow.
    """
    if not isinstance(prior, Gamma):
        return value
    minus_log = rng.standard_gamma(len(sizes)) / value
    for size in sizes.tolist():  # scalar draws are several times faster than short arrays
        minus_log += math.log1p(rng.standard_gamma(size - 1.0) / rng.standard_gamma(value + 1))
    return max(rng.standard_gamma(prior.shape + n_parts) / (prior.rate + minus_log), 1e-300)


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
    n_clusters, sizes = int(np.count_nonzero(state.cluster_sizes())), np.array([model.n_groups])
    state.group_concentration = draw_concentration(
        model.group_concentration, state.group_concentration, n_clusters, sizes, rng
    )
