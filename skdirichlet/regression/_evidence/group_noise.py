"""Integrate each group's noise variance out, by importance sampling inside each run."""

from __future__ import annotations

import numpy as np
from scipy import special

from skdirichlet.regression._evidence.plan import Plan
from skdirichlet.regression._model.families.group_noise import GroupNoise
from skdirichlet.regression._model.parameters import Theta

_N_ROUNDS = 4  # of a fixed point that settles in two or three


def draw_noise(
    plan: Plan,
    theta: Theta,
    normal: tuple[np.ndarray, np.ndarray | None],
    rng: np.random.Generator,
) -> tuple[Theta, float]:
    """theta with variances, and the log of their prior over their proposal and of their constant.

    A precision's proposal is its mean-field gamma, under the effects' `as_normal`.
    """
    model, family, (precision, of_mean) = plan.model, plan.model.family, normal
    assert isinstance(family, GroupNoise)
    rows, residuals = model.rows, family.outcomes - model.fixed_part(theta.coef)
    prior_shape, prior_rate = family.precision_prior(family.to_free(theta.parameters))
    shape, squares = (
        prior_shape + family.sizes / 2,
        np.bincount(family.codes, rows.weight * residuals**2),
    )
    rate = prior_rate + squares / 2
    if model.n_terms:
        firsts, weighted = rows.starts[:-1], rows.weight * rows.z
        information = np.add.reduceat(weighted[:, None] * rows.z, firsts, axis=2).T
        linear, mean = (
            np.add.reduceat(weighted * residuals, firsts, axis=1).T,
            np.zeros(model.n_terms),
        )
        taus = np.full(model.n_groups, 1 / theta.parameters[0])
        for _ in range(_N_ROUNDS):
            doubt = np.linalg.inv(taus[:, None, None] * information + precision)
            gain = doubt @ information * taus[:, None, None]
            effects = np.einsum("gab,gb->ga", doubt, taus[:, None] * linear)
            if of_mean is not None:
                mean = np.linalg.solve(
                    precision @ gain.sum(axis=0) + of_mean, precision @ effects.sum(axis=0)
                )
            effects += mean - gain @ mean
            errors = rows.weight * (residuals - model.random_part(effects.T)) ** 2
            shape = prior_shape + (family.sizes - np.einsum("gaa->g", gain)).clip(0) / 2
            rate = prior_rate + np.bincount(family.codes, errors) / 2
            taus = shape / rate
    taus = np.maximum(rng.standard_gamma(shape), 1e-300) / rate

    def log_density(shape: np.ndarray, rate: np.ndarray) -> np.ndarray:
        return shape * np.log(rate * taus) - rate * taus - special.gammaln(shape)

    parameters = np.append(theta.parameters[:2], 1 / taus)
    log_ratio = np.sum(log_density(prior_shape, prior_rate) - log_density(shape, rate))
    log_ratio += family.log_constant(parameters) - family.log_constant(theta.parameters)
    return theta._replace(parameters=parameters), float(log_ratio)
