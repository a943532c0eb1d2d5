"""Kyung, Gill and Casella's Metropolis step for counts, with candidates from a log-linear model.

The printed candidate regresses log(y), which has no value at 0. Here the linear model is the
quadratic: it starts as the weighted regression of log(y + 1/2), and the warm-up refits its working
response. Candidates are Student, because a Poisson likelihood has a heavy left tail.
"""

from __future__ import annotations

import numpy as np

from skdirichlet.regression._inference.mcmc.block_cholesky import (
    BlockCholesky,
    colour,
    factor,
    fill_mean,
)
from skdirichlet.regression._inference.mcmc.state import State
from skdirichlet.regression._model.model import Model

_DF = 8.0


def log_linear_step(model: Model, state: State, rng: np.random.Generator) -> None:
    """Independence steps on the scale where the linear model's posterior is standard normal.

    Target: p, the distribution of the coefficients and cluster values given the rest.
    Proposal: a Student density t; first for the coefficients, which carry the cluster values
    along, and then for each cluster on its own.
    Ratio: p(new) t(old) / (p(old) t(new)).
    """
    p, q, count = model.n_coef, model.n_terms, state.n_clusters
    root, mean = factor(state.quadratic, 1.0, model.prior, state.point), np.empty(p + q * count)
    fill_mean(model.prior, state.quadratic, 1.0, state.point.labels, root, mean)

    def log_weights(noise: np.ndarray) -> tuple[float, np.ndarray]:
        """Move there; return log(target / candidate) for the coefficients and for each cluster."""
        position = mean + noise
        colour(root, position)
        state.move_to(model, position)
        point = state.point
        atoms = point.atoms[:, :count]
        clusters = np.bincount(point.labels, state.cache.loglik, count)
        clusters -= (
            point.precision_weights[:count] * np.sum(atoms * (point.precision @ atoms), axis=0) / 2
        )
        whole = clusters.sum() + model.prior.log_coef(point.coef)
        return whole - _log_student(noise[:p]), clusters - _log_student(noise[p:].reshape(count, q))

    current = _whitened(root, state.position()) - mean
    before, offer = log_weights(current), np.append(_student((p,), rng), current[p:])
    after = log_weights(offer)
    state.tuning.acceptance = float(np.exp(np.fmin(after[0] - before[0], 0.0)))
    if after[0] - before[0] > -rng.standard_exponential():
        current, before = offer, after
    offer = np.append(current[:p], _student((count, q), rng))
    accepted = log_weights(offer)[1] - before[1] > -rng.standard_exponential(count)
    current[p:] = np.where(np.repeat(accepted, q), offer[p:], current[p:])
    log_weights(current)


def _whitened(root: BlockCholesky, position: np.ndarray) -> np.ndarray:
    """The inverse of `colour`."""
    count, q, p = root.coupling.shape
    coef, values = position[:p], position[p:].reshape(count, q)
    clusters = np.einsum("kab,ka->kb", np.tril(root.clusters), values)
    clusters += np.einsum("kaj,j->ka", root.coupling, coef)
    return np.append(np.einsum("ij,i->j", np.tril(root.coef[0]), coef), clusters)


def _student(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Multivariate Student vectors along the last axis."""
    return rng.standard_normal(shape) * np.sqrt(_DF / rng.chisquare(_DF, (*shape[:-1], 1)))


def _log_student(vectors: np.ndarray) -> np.ndarray:
    return -(_DF + vectors.shape[-1]) / 2 * np.log1p(np.sum(vectors**2, axis=-1) / _DF)
