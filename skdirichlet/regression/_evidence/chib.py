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
from typing import NamedTuple

import numpy as np

from skdirichlet._core.parallel import progress_bar, run_tasks
from skdirichlet._core.runner import Run
from skdirichlet.regression._evidence.budget import allot
from skdirichlet.regression._evidence.likelihood import Plan, log_likelihood
from skdirichlet.regression._evidence.ordinate import Ordinate
from skdirichlet.regression._evidence.parameters import pack, unpack
from skdirichlet.regression._model.model import Model
from skdirichlet.regression._model.surrogate import expand, summarise
from skdirichlet.regression._sampler.records import Draws

_N_TASKS = 8
_N_SNAPSHOTS = 40  # that the plan is made from


class Evidence(NamedTuple):
    """On the log scale, for the standardised outcome."""

    value: float
    se: float


def weigh_evidence(
    model: Model,
    draws: Draws,
    run: Run,
    method: str,
    n_particles: int | None,
    seed: np.random.SeedSequence,
) -> Evidence:
    """log m(y) and its standard error."""
    plan, n_runs = allot(_plan(model, draws, method), draws, run, n_particles)
    ordinate = Ordinate.fit(thetas := pack(model, draws), thetas.shape[1] - model.n_coef)
    tasks = [(plan, ordinate, -(-n_runs // _N_TASKS), child) for child in seed.spawn(_N_TASKS)]
    with progress_bar("evidence", _N_TASKS, run.verbose) as bar:
        estimates = np.concatenate(run_tasks(_estimates, tasks, run.n_jobs, lambda: bar.update(1)))
    value, se = pool(estimates)
    return Evidence(value + float(model.family.log_constant(model.rows.y).sum()), se)


def _estimates(
    plan: Plan, ordinate: Ordinate, count: int, seed: np.random.SeedSequence
) -> np.ndarray:
    """Chib's identity at `count` independent points."""
    rng = np.random.default_rng(seed)
    vectors, log_ordinate = ordinate.draw(count, rng)
    points, log_prior = unpack(plan.model, vectors)
    with np.errstate(all="ignore"):  # a point far in the tails may overflow: `pool` counts those
        estimates = (
            [log_likelihood(plan, theta, rng) for theta in points] + log_prior - log_ordinate
        )
    return np.where(log_prior > -np.inf, estimates, -np.inf)


def pool(estimates: np.ndarray) -> tuple[float, float]:
    """The log of the mean of exp(estimates), and its root mean square error.

    The usual error from the runs' spread cannot exceed 1, and is far too small when one run holds
    most of the weight. So it is never put below the error, bias included, of as many lognormal runs
    with the spread that the upper half of these have.

    A run that failed (NaN or +inf) has an unknown weight. It counts as 0, and the error grows by
    the most that is seen in the others: as if each failed run had been the heaviest.
    """
    failed = ~(estimates < np.inf)
    estimates = np.where(failed, -np.inf, estimates)
    top, count = estimates.max(), len(estimates)
    if top == -np.inf:
        return -np.inf, np.inf
    weights = np.exp(estimates - top)
    se = float(weights.std(ddof=1) / weights.mean() / math.sqrt(count))
    middle, upper = np.quantile(np.maximum(estimates - top, -1e12), [0.6, 0.95])
    spread = (upper - middle) / 1.39  # the gap between those quantiles of a standard normal
    noise = spread * np.random.default_rng(0).standard_normal((100, count))
    errors = np.logaddexp.reduce(noise, axis=1) - math.log(count) - spread**2 / 2
    se = math.hypot(max(se, math.sqrt(np.mean(errors**2))), np.log1p(failed.sum() / weights.sum()))
    return float(top + math.log(weights.mean())), se


def _plan(model: Model, draws: Draws, method: str) -> Plan:
    """Fit the surrogate over the posterior, and size up the partitions."""
    picks = np.unique(np.linspace(0, len(draws.values) - 1, _N_SNAPSHOTS).astype(int))
    expansion = np.zeros((3, len(model.rows.y)))
    for coef, effects in zip(
        draws.at_snapshots(draws.coef)[picks], draws.values[picks], strict=True
    ):
        if model.effects is not None:
            expansion += expand(model, model.fixed_part(coef) + model.random_part(effects))
    surrogate = summarise(model.rows, *expansion[:2] / len(picks))
    if draws.labels is None:
        return Plan(model, surrogate, np.empty(0), 0, np.nan, 0, method)
    keys = draws.values[:, 0].mean(axis=0)
    # No row says more than 0.2 of its log precision, on average.
    information = np.full(len(keys), 0.2) if model.mixes_scales else surrogate.information[:, 0, 0]
    sharpest = max(np.bincount(labels, information).max() for labels in draws.labels[picks])
    sharpest += model.df if model.mixes_scales else 0.0
    # On a normal curve, the trapezoid rule errs by 2 exp(-2 pi^2 sd^2 / spacing^2).
    spacing = min(0.5, 1.2 / math.sqrt(sharpest))
    max_clusters = min(len(keys), int(1.5 * draws.n_clusters.max()) + 16)
    return Plan(model, surrogate, np.argsort(np.argsort(keys)), max_clusters, spacing, 0, method)
