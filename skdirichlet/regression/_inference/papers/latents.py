"""Gibbs steps for families that are a weighted linear model, given latent variables.

Each draws the latents from their distribution given the parameters, and then the coefficients and
cluster values in one block. The latents are then dropped, so the partition moves on the observed
data.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from skdirichlet._numerics.compile import kernel
from skdirichlet._numerics.stream import Stream, normal, stream_of, uniform
from skdirichlet.regression._inference.mcmc.conjugate import conjugate_step
from skdirichlet.regression._inference.mcmc.state import State
from skdirichlet.regression._likelihood.quadratic import summarise
from skdirichlet.regression._model.model import Model


def latent_normals(
    y: np.ndarray, eta: np.ndarray, sd: np.ndarray | float, rng: np.random.Generator
) -> np.ndarray:
    """Normal(eta, sd) draws, above 0 where y is 1 and below it where y is 0."""
    sign = 2 * y - 1
    log_share = special.log_ndtr(sign * eta / sd) - rng.standard_exponential(len(y))
    return eta - sign * sd * special.ndtri_exp(log_share)


def albert_chib_step(model: Model, state: State, rng: np.random.Generator) -> None:
    """Probit, by latent normals (Albert and Chib 1993)."""
    latent = latent_normals(model.rows.y, state.eta(model), 1.0, rng)
    conjugate_step(model, state, rng, summarise(model.rows, np.ones(len(latent)), latent))


def student_link_step(model: Model, state: State, rng: np.random.Generator) -> None:
    """The Student link, by latent normals with gamma precisions (Albert and Chib 1993)."""
    eta, sign, df = state.eta(model), 2 * model.rows.y - 1, model.family.df
    share = special.stdtr(df, sign * eta) * (1 - rng.random(len(eta)))
    error = -sign * special.stdtrit(df, share)
    weight = 2 * rng.standard_gamma((df + 1) / 2, len(eta)) / (df + error**2)
    conjugate_step(model, state, rng, summarise(model.rows, weight, weight * (eta + error)))


def kolmogorov_step(model: Model, state: State, rng: np.random.Generator) -> None:
    """Logit, by latent normals whose sd is twice a Kolmogorov variable, one for each row."""
    eta, sign = state.eta(model), 2 * model.rows.y - 1
    log_share = special.log_expit(sign * eta) - rng.standard_exponential(len(eta))
    error = -sign * (log_share - np.log(-np.expm1(log_share)))  # a truncated logistic
    weight = 1 / _mixing_variances(error, stream_of(rng))
    conjugate_step(model, state, rng, summarise(model.rows, weight, weight * (eta + error)))


@kernel
def _kolmogorov_ratio(variance: float) -> float:
    """The density of (2K)^2 over exp(-variance / 2), which is at most 1.

    It has two series, and eight terms of the better one reach machine precision.
    """
    total = 0.0
    for j in range(1, 9):
        if variance > 3.0:
            total += (1.0 if j % 2 else -1.0) * j * j * math.exp(-0.5 * (j * j - 1) * variance)
        else:
            square = ((2 * j - 1) * math.pi) ** 2
            term = (square - variance) * math.exp(0.5 * variance - 0.5 * square / variance)
            total += term * math.sqrt(2.0 * math.pi / variance) / variance**2
    return total


@kernel
def _mixing_variances(errors: np.ndarray, stream: Stream) -> np.ndarray:
    """Each row's variance given its logistic error r, by rejection (Holmes and Held 2006).

    The envelope is v^(-1/2) exp(-(v + r^2 / v) / 2), whose reciprocal is inverse Gaussian.
    """
    out = np.empty(len(errors))
    for i in range(len(errors)):
        size = abs(errors[i])
        while True:
            square = normal(stream) ** 2
            root = size + 0.5 * (square + math.sqrt(square * (square + 4.0 * size)))
            out[i] = root if uniform(stream) * (root + size) < root else size * size / root
            if uniform(stream) < _kolmogorov_ratio(out[i]):
                break
    return out
