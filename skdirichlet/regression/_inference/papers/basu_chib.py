"""Basu and Chib's (2003) estimator of the marginal likelihood, at one point.

    log m(y) = log f(y | theta*) + log prior(theta*) - log posterior(theta* | y)

Sequential importance sampling gives the first term. The last is a product over blocks of theta,
each given the ones before it, from a run that holds those at their points. It rests on the chains
and shares nothing with the default's fitted density, so each method checks the other.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from skdirichlet._core.parallel import progress_bar, run_tasks
from skdirichlet._core.particles import Estimate, pool
from skdirichlet.priors import Gamma
from skdirichlet.regression._evidence import integrated
from skdirichlet.regression._evidence.budget import Budget
from skdirichlet.regression._evidence.plan import Plan, first_plan
from skdirichlet.regression._inference.papers import known_ordinates
from skdirichlet.regression._inference.papers.coefficient_ordinate import (
    coefficient_ordinate,
    coefficient_ordinate_by_latents,
)
from skdirichlet.regression._inference.papers.reduced_runs import Ordinate, Reduction
from skdirichlet.regression._likelihood.quadratic import is_exact
from skdirichlet.regression._model.model import Model
from skdirichlet.regression._model.parameters import Theta
from skdirichlet.regression._posterior.draws import mean_expansion

_N_TASKS = 8


def check_served(model: Model, family_name: str) -> None:
    """Refuse a model with a block that has no ordinate here."""
    if model.factors:
        what = "additional grouping factors (other_groups, or a formula's later bar terms)"
    elif model.family.n_free and not is_exact(model):
        what = f"the {family_name} model, which learns parameters of its own"
    else:
        return
    raise ValueError(f"evidence_method='chib' does not serve {what}. Use evidence_method='auto'.")


def estimate_at_one_point(
    so_far: Reduction, method: str, n_particles: int | None
) -> tuple[Estimate, dict[str, Any]]:
    """log m(y) with its standard error, and the terms in the user's units."""
    model, draws, run = so_far.model, so_far.draws, so_far.run
    blocks = [ordinate(so_far) for ordinate in _ordinates(model)]
    plan, n_runs = integrated.allot(
        first_plan(model, mean_expansion(model, draws), method), draws, Budget(run, n_particles)
    )
    count = -(-n_runs // _N_TASKS)
    tasks = [(plan, so_far.theta, count, child) for child in so_far.seed.spawn(_N_TASKS)]
    with progress_bar("likelihood", _N_TASKS, run.verbose) as bar:
        runs = np.concatenate(run_tasks(_likelihoods, tasks, run.n_jobs, lambda: bar.update(1)))
    likelihood = pool(runs)
    terms: dict[str, Any] = {
        "point": {name: value for block in blocks[::-1] for name, value in block.point.items()},
        "log_likelihood": float(
            likelihood.value + model.family.log_constant(so_far.theta.parameters)
        ),
        "log_likelihood_se": likelihood.se,
        "log_prior": math.fsum(b.log_prior - b.log_jacobian for b in blocks),
        "log_posterior": math.fsum(b.log_posterior.value - b.log_jacobian for b in blocks),
        "log_posterior_se": math.hypot(*(b.log_posterior.se for b in blocks)),
    }
    value = terms["log_likelihood"] + terms["log_prior"] - terms["log_posterior"]
    return Estimate(value, math.hypot(likelihood.se, terms["log_posterior_se"])), terms


def _ordinates(model: Model) -> list[Ordinate]:
    """The blocks of theta, in the order in which the reduced runs hold them."""
    effects = model.effects
    wanted = {
        known_ordinates.concentration_ordinate: effects.urn
        and isinstance(effects.urn.concentration, Gamma),
        known_ordinates.smoothness_ordinate: effects.shapes,
        known_ordinates.covariance_ordinate: effects.has_effects,
        known_ordinates.noise_ordinate: model.family.n_free,
        coefficient_ordinate_by_latents if effects.is_of_rows else coefficient_ordinate: True,
    }
    return [ordinate for ordinate, is_wanted in wanted.items() if is_wanted]


def _likelihoods(plan: Plan, theta: Theta, count: int, seed: np.random.SeedSequence) -> np.ndarray:
    """Independent runs at the point."""
    rng = np.random.default_rng(seed)
    return np.array([integrated.log_likelihood(plan, theta, rng) for _ in range(count)])
