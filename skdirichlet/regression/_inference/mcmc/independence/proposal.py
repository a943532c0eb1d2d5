"""Find a density for theta that is close to its posterior, or find that none is to be had."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from skdirichlet._core.particles import effective_share, log_mean
from skdirichlet._core.runner import Run
from skdirichlet.regression._evidence.ordinate import Ordinate
from skdirichlet.regression._inference.mcmc.independence.marginal import (
    evaluate,
    log_joint,
)
from skdirichlet.regression._inference.mcmc.sampler import Moves, NormalSampler
from skdirichlet.regression._likelihood.closed_form import ClosedForm
from skdirichlet.regression._likelihood.integrator import Integrator
from skdirichlet.regression._likelihood.on_lattice import N_NODES, OnLattice
from skdirichlet.regression._likelihood.quadratic import LostToRounding, is_exact
from skdirichlet.regression._likelihood.several_factors import SeveralFactors
from skdirichlet.regression._model.covariance import inverse_of_root
from skdirichlet.regression._model.model import Model
from skdirichlet.regression._model.parameters import Theta, pack

_MOST_ENTRIES = 30  # that a proposal is for: past that, no fitted density is close
_MAX_ROUNDS = 15  # of Newton's method
_STEP = 0.3  # of its differences, in posterior sds
_STRIDES = np.array([0.0, 0.01, 0.03, 0.1, 0.25, 0.5, 1.0, 1.5, 2.5])
_MAX_NOISE = 0.1  # the variance of the log of the estimated likelihood
_FIRST_PILOT, _PILOT = 400, 1000  # draws that judge a density, and shape the next
_N_PILOTS = 4  # at most, for a first fit; a second has as many more
_WIDER = 1.3  # for the variances, in the draws that look for their tails
# Shares of a pilot's draws that are effective. Below the fair one, a step makes several tries.
_NORMAL_SHARE, _FAIR_SHARE, _GOOD_SHARE, _LEAST_SHARE = 0.75, 0.6, 0.5, 0.2
_SETTING_UP = 1500  # thetas, roughly
_CHEAP = 40_000  # products for a theta, which take about as long as recording a draw does

_Beginning = tuple[Integrator, np.ndarray, np.ndarray]  # a rough theta, and a root of its spread


class Proposal(NamedTuple):
    integrator: Integrator
    density: Ordinate
    n_tries: int  # for each draw


def proposals(model: Model, run: Run, rng: np.random.Generator) -> Iterator[Proposal]:
    """The next is for when chains stick with the last. Work is counted, and never timed.

    Under a normal outcome the coefficients can be integrated out too, which leaves an easier
    density to fit. With one factor that comes first only if it is cheap.
    """
    beginnings = [_one_factor] * (not model.factors) + [_with_coefficients] * is_exact(model)
    if model.n_groups * model.n_terms * (model.n_terms + model.n_coef + 1) ** 2 < _CHEAP:
        beginnings.reverse()
    for begin in beginnings:
        with suppress(LostToRounding):
            if (start := begin(model, rng)) and (found := _approximate(*start, run, rng)):
                yield from _refine(*found, run, rng)


def _one_factor(model: Model, rng: np.random.Generator) -> _Beginning | None:
    n_rows, p = len(model.rows.y) + 10.0, model.n_coef
    if p + model.covariance_prior.n_free + model.family.n_free > _MOST_ENTRIES:
        return None
    if is_exact(model):
        integrator: Integrator = (exact := ClosedForm.build(model))
        theta, precision = exact.first_guess()
    else:
        state = NormalSampler(model, Moves()).start(0, rng)
        integrator = OnLattice(model, state.quadratic, N_NODES[model.n_terms][1])
        theta = Theta(state.point.coef, state.point.precision, state.parameters)
        precision = n_rows * np.eye(p)
    start = pack(model, theta.coef, [np.linalg.inv(theta.precision)], theta.parameters, [])
    root = np.eye(len(start)) / math.sqrt(n_rows)
    root[:p, :p] = inverse_of_root(np.linalg.cholesky(precision)).T
    return integrator, start, root


def _with_coefficients(model: Model, rng: np.random.Generator) -> _Beginning | None:
    if (integrator := SeveralFactors.build(model)) is None:
        return None
    start = pack(model, *integrator.first_guess(), [])[model.n_coef :]
    root = np.eye(len(start)) / math.sqrt(model.n_groups + 10)
    return (integrator, start, root) if len(start) <= _MOST_ENTRIES else None


def _approximate(
    integrator: Integrator, start: np.ndarray, root: np.ndarray, run: Run, rng: np.random.Generator
) -> tuple[Integrator, Ordinate] | None:
    """The cheapest integrator that is accurate enough, and Laplace's density."""
    if not _is_affordable(integrator.finer()[0], run):
        return None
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
            return each, laplace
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
            laplace = Ordinate.normal(
                point, root @ root.T, size - model.n_coef * (not integrator.draws_coef)
            )
            return _refitted(integrator, point, 32, rng), laplace
    return None


def _refitted(
    integrator: Integrator, point: np.ndarray, n_draws: int, rng: np.random.Generator
) -> Integrator:
    with np.errstate(all="ignore"):
        return integrator.refitted(evaluate(integrator, point[None], rng).thetas, n_draws, rng)


def _refine(
    integrator: Integrator, laplace: Ordinate, run: Run, rng: np.random.Generator
) -> Iterator[Proposal]:
    """Laplace's density if the posterior is plainly normal; then ones fitted to weighted draws.

    The curvature at the mode says nothing of a variance's long tail, where a chain would stick.
    """
    if effective_share(_weighted(integrator, laplace, _FIRST_PILOT, rng)[1]) > _NORMAL_SHARE:
        yield Proposal(integrator, laplace, 1)
    density = replace(laplace, root=1.1 * laplace.root, quantiles=_WIDER * laplace.quantiles)
    pooled, weights = np.empty((0, len(laplace.mean))), np.empty(0)
    for attempt in (1, 2):
        for _ in range(_N_PILOTS):
            vectors, log_weights = _weighted(integrator, density, _PILOT, rng)
            if not (share := effective_share(log_weights)) > 0:
                return
            # Truncated, so that one far draw does not become the whole fit (Ionides 2008).
            log_weights = np.minimum(log_weights - log_mean(log_weights), math.log(_PILOT) / 2)
            counts = effective_share(log_weights) * _PILOT * special.softmax(log_weights)
            pooled, weights = np.vstack([pooled, vectors]), np.append(weights, counts)
            density = Ordinate.fit(pooled, len(laplace.funnel), weights.sum(), weights)
            if attempt == 1 and share > _GOOD_SHARE:
                break
        tries = range(attempt * math.ceil(_FAIR_SHARE / max(share, _LEAST_SHARE)), 1, -1)
        n_tries = next((n for n in tries if _is_affordable(integrator, run, n)), 1)
        if share > _LEAST_SHARE:
            yield Proposal(integrator, density, n_tries)
        elif not _is_affordable(integrator, run, 2):
            return


def _weighted(
    integrator: Integrator, density: Ordinate, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    vectors, log_density = density.draw(count, rng)
    return vectors, log_joint(integrator, vectors, rng) - log_density
