"""The marginal likelihood of a regression, by Chib's identity.

    m(y) = f(y | theta) prior(theta) / posterior(theta),   at every theta

Sequential importance sampling gives the first factor, and a density fitted to the chains gives the
last. Basu and Chib (2003) use one point, where any error in the fitted ordinate goes straight into
the answer. Here each independent run takes its own point, drawn from that same fitted density. The
ordinate's error then averages out exactly, the mean of the runs is unbiased for m(y) whether or not
the chains converged, and their spread gives the whole standard error.
"""

from __future__ import annotations

import math
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from skdirichlet._core.diagnostics import MAX_EVIDENCE_SE
from skdirichlet._core.parallel import one_blas_thread, progress_bar, run_tasks
from skdirichlet._core.particles import Estimate, log_mean, pool
from skdirichlet._core.runner import Run
from skdirichlet.regression._evidence import integrated, stick_breaking
from skdirichlet.regression._evidence.budget import Budget
from skdirichlet.regression._evidence.factors import FactorProposal
from skdirichlet.regression._evidence.ordinate import Ordinate
from skdirichlet.regression._evidence.plan import Plan, first_plan
from skdirichlet.regression._likelihood.quadratic import Working, recentred
from skdirichlet.regression._model.model import Model
from skdirichlet.regression._model.parameters import unpack
from skdirichlet.regression._posterior.draws import Draws, mean_expansion, thetas_of

_N_TASKS = 8
_THINNING = 5  # draws for an effective one, roughly: it only says how far to trust their shape
# Between the route's good standard error and this one there is a second round, of up to so many
# times the first.
_HOPELESS_SE, _MOST_MORE = 1.0, 3.0
GOOD_SE, FAIR_SE = 0.2, 0.45  # the second is just inside the warning's
# Where clusters overlap, an early assignment binds the later ones little, so few particles serve
# however many groups there are. These runs take about a third of the chains' time.
_FEW_PARTICLES, _DRAWS_PER_RUN, _FEWEST_RUNS = 64, 80, 32
_N_BATCHES = 100  # that a sampler's own weights are averaged in


class Method(NamedTuple):
    """How to go about it."""

    importance_sampler: str
    n_particles: int | None
    good_se: float
    trusts_quadratic: bool  # if the typical group turns out to be well observed
    breaks_sticks: bool  # whether to try prior draws of G, before particles


def estimate_log_marginal(
    model: Model, draws: Draws, run: Run, method: Method, seed: np.random.SeedSequence
) -> tuple[Estimate, str]:
    """log m(y) with its standard error, and the name of the estimator that gave it."""
    if draws.log_weights is not None and len(draws.log_weights) >= _N_BATCHES:
        batches = np.array_split(draws.log_weights, _N_BATCHES)
        pooled = pool(np.array([log_mean(batch) for batch in batches]))
        return pooled, "importance sampling, with the chains' own proposals"
    model, origin = recentred(model)
    draws = replace(draws, coef=draws.coef - origin)
    expansion = mean_expansion(model, draws)
    plan = first_plan(model, expansion, method.importance_sampler, method.trusts_quadratic)
    factors = FactorProposal.build(plan, Working.of(expansion), draws) if model.factors else None
    budget = Budget(run, method.n_particles, factors.cost() if factors else 0.0)
    plan, n_runs = integrated.allot(plan, draws, budget)
    thetas = thetas_of(model, draws)
    ordinate = Ordinate.fit(thetas, thetas.shape[1] - model.n_coef, len(thetas) / _THINNING)
    name = "importance sampling of the parameters"
    if method.breaks_sticks and (sticks := stick_breaking.allot(plan, draws)):
        pooled = _pool_runs(*sticks, factors, ordinate, run, seed, FAIR_SE)
        if pooled.se < MAX_EVIDENCE_SE:
            return pooled, name + " and G"
    if model.effects.urn:
        name += ", with sequential importance sampling of the partition"
    overlaps = bool(draws.centres.size)
    if overlaps and method.n_particles is None and plan.n_particles > 2 * _FEW_PARTICLES:
        few, count = (
            replace(plan, n_particles=_FEW_PARTICLES),
            draws.n_clusters.size // _DRAWS_PER_RUN,
        )
        pooled = _pool_runs(few, max(count, _FEWEST_RUNS), factors, ordinate, run, seed, FAIR_SE)
        if pooled.se < MAX_EVIDENCE_SE:
            return pooled, name
    return _pool_runs(plan, n_runs, factors, ordinate, run, seed, method.good_se), name


def _pool_runs(
    plan: Plan,
    n_runs: int,
    factors: FactorProposal | None,
    ordinate: Ordinate,
    run: Run,
    seed: np.random.SeedSequence,
    good_se: float,
) -> Estimate:
    count, estimates = -(-n_runs // _N_TASKS), np.empty(0)
    for _ in range(2):
        tasks = [(plan, factors, ordinate, count, child) for child in seed.spawn(_N_TASKS)]
        with progress_bar("marginal likelihood", _N_TASKS, run.verbose) as bar:
            results = run_tasks(_estimates, tasks, run.n_jobs, partial(bar.update, 1))
        estimates = np.concatenate([estimates, *results])
        pooled = pool(estimates, decides=True)
        if not good_se < pooled.se < _HOPELESS_SE:
            break
        count = math.ceil(count * min((pooled.se / good_se) ** 2 - 0.5, _MOST_MORE))
    return pooled


def _estimates(
    plan: Plan,
    factors: FactorProposal | None,
    ordinate: Ordinate,
    count: int,
    seed: np.random.SeedSequence,
) -> np.ndarray:
    """Chib's identity at `count` independent points."""
    rng, family = np.random.default_rng(seed), plan.model.family
    log_likelihood = factors.log_likelihood if factors else integrated.log_likelihood
    vectors, log_ordinate = ordinate.draw(count, rng)
    points, log_prior = unpack(plan.model, vectors)
    # A threaded Cholesky factor rounds differently, and the result must not depend on `n_jobs`.
    one_thread = one_blas_thread if factors else nullcontext()
    with one_thread, np.errstate(all="ignore"):  # a far point may overflow: `pool` counts those
        estimates = [
            log_likelihood(plan, theta, rng) + family.log_constant(theta.parameters)
            for theta in points
        ]
        return np.where(log_prior > -np.inf, estimates + log_prior - log_ordinate, -np.inf)
