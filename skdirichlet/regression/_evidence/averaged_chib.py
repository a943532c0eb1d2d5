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
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from skdirichlet._core.diagnostics import MAX_EVIDENCE_SE
from skdirichlet._core.parallel import progress_bar, run_tasks
from skdirichlet._core.particles import Estimate, log_mean, pool
from skdirichlet._core.runner import Run
from skdirichlet.regression._evidence.budget import Budget
from skdirichlet.regression._evidence.factors import FactorProposal
from skdirichlet.regression._evidence.ordinate import Ordinate
from skdirichlet.regression._evidence.plan import Plan, first_plan, mean_expansion
from skdirichlet.regression._inference.mcmc.records import Draws
from skdirichlet.regression._likelihood.quadratic import Working
from skdirichlet.regression._model.model import Model
from skdirichlet.regression._model.parameters import pack, unpack

_N_TASKS = 8
# Between these standard errors there is a second round, of up to so many times the first.
_GOOD_SE, _HOPELESS_SE, _MOST_MORE = 0.2, 1.0, 3.0
_FAIR_SE, _MANY_ROWS = 0.45, 100_000  # in place of the first, for a quick plan or so many rows
_N_BATCHES = 100  # that a sampler's own weights are averaged in


def estimate_log_marginal(
    model: Model,
    draws: Draws,
    run: Run,
    method: str,
    n_particles: int | None,
    seed: np.random.SeedSequence,
) -> Estimate:
    """log m(y) and its standard error."""
    if draws.log_weights is not None and len(draws.log_weights) >= _N_BATCHES:
        batches = np.array_split(draws.log_weights, _N_BATCHES)
        return pool(np.array([log_mean(batch) for batch in batches]))
    plan, factors = first_plan(model, draws, method), None
    if model.factors:
        factors = FactorProposal.build(plan, Working.of(mean_expansion(model, draws)), draws)
    budget = Budget(run, n_particles, factors.cost() if factors else 0.0)
    plan, n_runs = model.effects.allot(plan, draws, budget)
    ordinate = Ordinate.fit(thetas := pack(model, draws), thetas.shape[1] - model.n_coef)
    is_default = method == "collapsed" and n_particles is None
    if is_default and (quick := model.effects.quick_plan(plan, draws)):
        pooled = _pool_runs(quick[0], quick[1], factors, ordinate, run, seed, _FAIR_SE)
        if pooled.se < MAX_EVIDENCE_SE:
            return pooled
    good_se = _GOOD_SE if len(model.rows.y) < _MANY_ROWS else _FAIR_SE
    return _pool_runs(plan, n_runs, factors, ordinate, run, seed, good_se)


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
        with progress_bar("evidence", _N_TASKS, run.verbose) as bar:
            results = run_tasks(_estimates, tasks, run.n_jobs, partial(bar.update, 1))
        estimates = np.concatenate([estimates, *results])
        pooled = pool(estimates)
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
    rng, integral, family = (
        np.random.default_rng(seed),
        factors or plan.model.effects,
        plan.model.family,
    )
    vectors, log_ordinate = ordinate.draw(count, rng)
    points, log_prior = unpack(plan.model, vectors)
    # A threaded Cholesky factor rounds differently, and the result must not depend on `n_jobs`.
    one_thread = threadpool_limits(1, "blas") if factors else nullcontext()
    with one_thread, np.errstate(all="ignore"):  # a far point may overflow: `pool` counts those
        estimates = [
            integral.log_likelihood(plan, theta, rng) + family.log_constant(theta.parameters)
            for theta in points
        ]
        return np.where(log_prior > -np.inf, estimates + log_prior - log_ordinate, -np.inf)
