"""Find a density for theta that is close to its posterior, or find that none is to be had."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skdirichlet._core.particles import effective_share, resample
from skdirichlet._core.runner import Run
from skdirichlet.regression._evidence.ordinate import Ordinate
from skdirichlet.regression._inference.mcmc.independence.marginal import (
    Integrator,
    evaluate,
    log_joint,
)
from skdirichlet.regression._inference.mcmc.sampler import Moves, NormalSampler
from skdirichlet.regression._likelihood.closed_form import ClosedForm
from skdirichlet.regression._likelihood.on_lattice import N_NODES, OnLattice
from skdirichlet.regression._likelihood.quadratic import is_exact
from skdirichlet.regression._model.covariance import inverse_of_root
from skdirichlet.regression._model.model import Model
from skdirichlet.regression._model.parameters import Theta, pack

_MAX_ROUNDS = 15  # of Newton's method
_STEP = 0.3  # of its differences, in posterior sds
_STRIDES = np.array([0.0, 0.01, 0.03, 0.1, 0.25, 0.5, 1.0, 1.5, 2.5])
_MAX_NOISE = 0.1  # the variance of the log of the estimated likelihood
_FIRST_PILOT, _PILOT, _N_PILOTS = 400, 1000, 4  # draws that judge a density, and shape the next
_WIDER = 1.5  # for the variances, in the draws that look for their tails
_HEAVY_DF = 4.0  # with lighter tails, one fit in 25 sticks where a variance may be near 0
_NORMAL_SHARE, _GOOD_SHARE, _LEAST_SHARE = 0.8, 0.4, 0.25  # of the draws, that are effective
_SETTING_UP = 1500  # thetas, roughly


class Proposal(NamedTuple):
    integrator: Integrator
    density: Ordinate
    n_tries: int  # for each draw


def plan_proposal(model: Model, run: Run, rng: np.random.Generator) -> Proposal | None:
    """None where the general sweep would do better. Work is counted, and never timed."""
    if is_exact(model):
        integrator: Integrator = (exact := ClosedForm.build(model))
        theta, precision = exact.first_guess()
    else:
        state = NormalSampler(model, Moves()).start(0, rng)
        integrator = OnLattice(model, state.quadratic, N_NODES[model.n_terms][1])
        theta = Theta(state.point.coef, state.point.precision, state.parameters)
        precision = (len(model.rows.y) + 10.0) * np.eye(model.n_coef)
    if not _is_affordable(integrator.finer()[0], run):
        return None
    start = pack(model, theta.coef, [np.linalg.inv(theta.precision)], theta.parameters, [])
    root = np.eye(len(start)) / np.sqrt(len(model.rows.y) + 10)
    root[: model.n_coef, : model.n_coef] = inverse_of_root(np.linalg.cholesky(precision)).T
    if (found := _laplace(integrator, start, root, rng)) is None:
        return None
    integrator, laplace = found
    for each in integrator.finer():
        if not _is_affordable(each, run):
            break
        vectors = laplace.draw(16, rng)[0]
        with np.errstate(invalid="ignore"):
            gaps = log_joint(each, vectors, rng) - log_joint(each, vectors, rng)
        if np.mean(gaps**2) / 2 < _MAX_NOISE:
            return _refine(each, laplace, run, rng)
    return None


def _is_affordable(integrator: Integrator, run: Run, n_tries: int = 1) -> bool:
    """Against the general sweep with its marginal likelihood, which cost about this much a draw."""
    model, count = integrator.model, run.n_chains * (run.n_warmup + run.n_draws)
    sweep = 150_000 + len(model.rows.y) * (30 + model.n_coef) + 200 * model.n_groups
    return (n_tries * count + _SETTING_UP) * integrator.work < count * sweep


def _laplace(
    integrator: Integrator, point: np.ndarray, root: np.ndarray, rng: np.random.Generator
) -> tuple[Integrator, Ordinate] | None:
    """The mode and its curvature, by Newton's method with differences along the axes of `root`."""
    model, size = integrator.model, len(point)
    axes = _STEP * np.eye(size)
    first, second = np.triu_indices(size, 1)
    stencil = np.vstack([np.zeros(size), axes, -axes, axes[first] + axes[second]])
    for _ in range(_MAX_ROUNDS):
        integrator = _refitted(integrator, point, 8, rng)
        heights = log_joint(integrator, point + np.einsum("sj,ij->si", stencil, root), rng)
        if not np.isfinite(heights).all():
            return None
        _, up, down, both = np.split(heights - heights[0], [1, 1 + size, 1 + 2 * size])
        curvature = np.diag(-(up + down))
        curvature[first, second] = curvature[second, first] = up[first] + up[second] - both
        values, vectors = np.linalg.eigh(curvature / _STEP**2)
        turn = vectors / np.sqrt(np.maximum(np.abs(values), 0.02))
        slope, root = (up - down) / (2 * _STEP) @ turn, root @ turn
        tries = point + np.outer(_STRIDES, root @ slope)
        point = tries[np.argmax(log_joint(integrator, tries, rng))]
        if slope @ slope < 0.5 and values.min() > 0.25 and values.max() < 4:
            lower = np.linalg.cholesky(root[::-1] @ root[::-1].T)
            funnel = np.zeros((size - model.n_coef, model.n_coef))
            return _refitted(integrator, point, 32, rng), Ordinate(point, lower[::-1], funnel)
    return None


def _refitted(
    integrator: Integrator, point: np.ndarray, n_draws: int, rng: np.random.Generator
) -> Integrator:
    with np.errstate(all="ignore"):
        return integrator.refitted(evaluate(integrator, point[None], rng).thetas, n_draws, rng)


def _refine(
    integrator: Integrator, laplace: Ordinate, run: Run, rng: np.random.Generator
) -> Proposal | None:
    """Laplace's density if the posterior is plainly normal; else one fitted to weighted draws.

    The curvature at the mode says nothing of a variance's long tail, where a chain would stick.
    """
    if effective_share(_weighted(integrator, laplace, _FIRST_PILOT, rng)[1]) > _NORMAL_SHARE:
        return Proposal(integrator, laplace, 1)
    n_heavy, pooled = len(laplace.funnel), []
    widths = np.where(np.arange(len(laplace.mean)) < n_heavy, _WIDER, 1.1)
    density = replace(laplace, root=laplace.root * widths, heavy_df=_HEAVY_DF)
    for fitted in range(_N_PILOTS):
        vectors, log_weights = _weighted(integrator, density, _PILOT, rng)
        share = effective_share(log_weights)
        if fitted and share > (_GOOD_SHARE if fitted < _N_PILOTS - 1 else _LEAST_SHARE):
            tries = range(math.ceil(_NORMAL_SHARE / share), 1, -1)
            n_tries = next((n for n in tries if _is_affordable(integrator, run, n)), 1)
            return Proposal(integrator, density, n_tries) if n_tries * share > _GOOD_SHARE else None
        if not share * _PILOT > 4 * len(laplace.mean):
            break
        pooled.append(vectors[resample(log_weights, int(4 * share * _PILOT), rng)])
        density = replace(Ordinate.fit(np.concatenate(pooled), n_heavy), heavy_df=_HEAVY_DF)
    return None


def _weighted(
    integrator: Integrator, density: Ordinate, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    vectors, log_density = density.draw(count, rng)
    return vectors, log_joint(integrator, vectors, rng) - log_density
