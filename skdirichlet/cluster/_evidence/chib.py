"""Chib's identity, on the partition z of the groups and the shared parameters theta.

    m(y) = f(y | z, theta) prior(z) prior(theta) / (posterior(z) posterior(theta | z))

Given z and theta the clusters are independent Dirichlet process mixtures, so f is a product that
particles estimate. The concentration of the groups is integrated out of prior(z). Every factor
comes from several independent runs, whose spread gives the standard error.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from skdirichlet._core.parallel import progress_bar, run_tasks
from skdirichlet._core.runner import Run
from skdirichlet._core.urn import Urn
from skdirichlet.cluster._evidence.ordinates import (
    choose_reference,
    parameter_ordinates,
    reduced_run,
)
from skdirichlet.cluster._evidence.particles import Sample, log_likelihood
from skdirichlet.cluster._model.model import NestedModel
from skdirichlet.cluster._model.ordering import stratified
from skdirichlet.cluster._sampler.collapsed import CollapsedSampler

_RUNS = 8
_CLEARLY = 2.0  # in log likelihood
_SWEEPS_A_PARTICLE = 220  # so that particles cost about a third of the sampling
_FEWEST_PARTICLES, _SMALL = 4, 1000  # fewer rows than that get more particles
_PARTICLE_NUMBERS = 4_000_000  # particles times rows times outcomes, in one run


def pool(estimates: np.ndarray) -> tuple[float, float]:
    """The log of a product of means, from log `estimates` (run, factor), and its standard error.

    An error taken on the likelihood scale cannot exceed 1, however much the runs disagree. So it is
    never put below what the logarithms' spread implies, and the bias that goes with it is added.
    """
    n_runs, top = len(estimates), estimates.max(axis=0)
    if not np.isfinite(top).all():  # some factor was never seen: leave it out, and say so
        return pool(estimates[:, np.isfinite(top)])[0], np.inf
    weights = np.exp(estimates - top)
    relative = weights / weights.mean(axis=0)
    variances = np.where(np.isfinite(estimates), estimates - top, -3.0).var(axis=0, ddof=1)
    variance = max(relative.sum(axis=1).var(ddof=1), variances.sum()) / n_runs
    bias = np.minimum(np.expm1(np.minimum(variances, 50)) / n_runs, variances / 2).sum() / 2
    return float((top + np.log(weights.mean(axis=0))).sum()), float(np.sqrt(variance + bias**2))


def _cluster_likelihoods(
    model: NestedModel,
    cluster_of: np.ndarray,
    theta: tuple[float, np.ndarray],
    turn: np.ndarray,
    n_particles: int,
    seed: np.random.SeedSequence,
) -> np.ndarray:
    """One run's estimate of each cluster's log marginal likelihood. Rows enter by their `turn`."""
    rng, found = np.random.default_rng(seed), []
    shared = model.frame["steps"], (model.frame["whitening"] @ theta[1])[None], np.full(1, theta[0])
    for cluster in range(cluster_of.max() + 1):
        rows = model.rows_of(cluster_of == cluster)
        turns = [stratified(rows[turn[rows] == one], rng) for one in np.unique(turn[rows])]
        rows = np.concatenate(turns)
        sample = Sample(model.outcomes[rows], model.covariates[rows], *shared)
        own_seed = np.random.SeedSequence(int(rng.integers(2**63)))
        found.append(log_likelihood(model.base, sample, n_particles, own_seed))
    return np.array(found)


def _choose_turns(
    model: NestedModel,
    cluster_of: np.ndarray,
    theta: tuple[float, np.ndarray],
    components: np.ndarray,
    n_particles: int,
    run: Run,
    seed: np.random.SeedSequence,
) -> np.ndarray:
    """Whether each cluster's rows enter all mixed, or one summary component after another.

    Mixed rows suit components that overlap. Distinct ones would look like one while their rows are
    few, and be hard to split later. Either order errs low, so the higher of two pilot runs wins.
    """
    if not components.any():
        return components
    tasks = [
        (model, cluster_of, theta, turn, max(n_particles // 2, 1), own)
        for turn, own in zip((0 * components, components), seed.spawn(2), strict=True)
    ]
    mixed, in_turn = run_tasks(_cluster_likelihoods, tasks, run.n_jobs)
    return components * (in_turn > mixed + _CLEARLY)[cluster_of[model.group]]


def _affordable_particles(model: NestedModel, n_sweeps: int) -> int:
    count = n_sweeps / _SWEEPS_A_PARTICLE * max(1, _SMALL / model.n_rows) ** 0.75
    return max(_FEWEST_PARTICLES, int(min(count, _PARTICLE_NUMBERS / model.outcomes.size)))


def weigh_evidence(
    model: NestedModel,
    partitions: np.ndarray,
    summary: np.ndarray,
    components: np.ndarray,
    run: Run,
    n_particles: int | None,
    seed: np.random.SeedSequence,
) -> tuple[float, float]:
    """The log marginal likelihood in the user's units, and its standard error.

    `partitions` is (chain, draw, group). `summary` and `components` are the summary partitions of
    the groups and of the user's rows. The work is a fixed share of the chains' own.
    """
    n_sweeps = run.n_chains * (run.n_warmup + run.n_draws)
    first_seed, pilot_seed, *seeds = seed.spawn(2 + 2 * _RUNS)
    reference = choose_reference(partitions, summary, np.random.default_rng(first_seed))
    sampler, cluster_of = CollapsedSampler.build(model), reference.cluster_of
    with progress_bar("evidence", 2 * _RUNS, run.verbose) as bar:
        n_reduced = max(n_sweeps // (2 * _RUNS), 8)
        tasks: list[tuple] = [(sampler, reference, n_reduced, own) for own in seeds[:_RUNS]]
        runs = run_tasks(reduced_run, tasks, run.n_jobs, lambda: bar.update(1))
        theta, log_ratios = parameter_ordinates(model, reference, runs)

        shared = (model, cluster_of, theta)
        n_particles = n_particles or _affordable_particles(model, n_sweeps)
        turn = _choose_turns(*shared, components[model.source], n_particles, run, pilot_seed)
        tasks = [(*shared, turn, n_particles, own) for own in seeds[_RUNS:]]
        fits = run_tasks(_cluster_likelihoods, tasks, run.n_jobs, lambda: bar.update(1))

    sizes = np.bincount(cluster_of)
    urn = Urn(model.group_concentration, model.n_groups)
    log_prior = urn.log_marginal_v(np.array([len(sizes)]))[0] + special.gammaln(sizes).sum()
    log_fit, fit_se = pool(np.array(fits))
    ordinate, ordinate_se = pool(np.column_stack([log_ratios, [r.log_chances for r in runs]]))
    value = log_fit + model.n_rows * model.frame["log_jacobian"] + log_prior
    se = np.sqrt(fit_se**2 + ordinate_se**2 + reference.share_se**2)
    return float(value - ordinate - reference.log_share), float(se)
