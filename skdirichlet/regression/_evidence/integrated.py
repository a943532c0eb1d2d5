"""f(y | theta), the likelihood with the main factor's effects integrated out, by distribution."""

from __future__ import annotations

import math

import numpy as np

from skdirichlet._numerics.stream import stream_of
from skdirichlet.regression._evidence import mixture, stick_breaking
from skdirichlet.regression._evidence.budget import Budget
from skdirichlet.regression._evidence.group_noise import draw_noise
from skdirichlet.regression._evidence.importance import IMPORTANCE_SAMPLERS, over_scales, uncapped
from skdirichlet.regression._evidence.plan import Plan
from skdirichlet.regression._likelihood.integrals import integrate
from skdirichlet.regression._likelihood.quadratic import is_exact
from skdirichlet.regression._model.parameters import Theta
from skdirichlet.regression._posterior.draws import Draws

_GRID_WIDTH = 11  # sds of the base measure: 5.5 to each side leave out 4e-8 of it
_FEWEST_RUNS = 200  # under mixture effects, whose runs vary less than with ties and are halved
_SCALE_INFORMATION = 0.2  # no row says more of its log precision, on average


def allot(plan: Plan, draws: Draws, budget: Budget) -> tuple[Plan, int]:
    """The finished plan, and the number of runs."""
    model, effects = plan.model, plan.model.effects
    if effects.urn is None:
        return budget.for_integrals(plan, is_exact(model) and effects.name != "student")
    clusters = float(draws.n_clusters.mean())
    if effects.is_of_rows:
        information = np.full(effects.urn.n_units, _SCALE_INFORMATION)
        plan = plan.for_clusters(draws, information, effects.df)
        return budget.for_particles(plan, clusters, 10 / plan.spacing)
    plan, variance = (
        plan.for_clusters(draws, plan.quadratic.information[:, 0, 0]),
        draws.covariance[..., 0, 0],
    )
    spacing = mixture.centre_spacing(
        plan, np.median(draws.whole_covariance()[..., 0, 0] - variance)
    )
    grid = plan.grid_size(_GRID_WIDTH * math.sqrt(np.median(variance)), spacing)
    plan, n_runs = budget.for_particles(plan, clusters, grid)
    return plan, n_runs if effects.ties_groups else max(n_runs // 2, min(n_runs, _FEWEST_RUNS))


def log_likelihood(plan: Plan, theta: Theta, rng: np.random.Generator) -> float:
    """The log of an unbiased estimate of f(y | theta), without `Family.log_constant`."""
    if not plan.model.family.has_latent:
        return _given_noise(plan, theta, rng)
    normal = as_normal(plan, theta) if plan.model.n_terms else (theta.precision, None)
    theta, log_ratio = draw_noise(plan, theta, normal, rng)
    return log_ratio + _given_noise(plan, theta, rng)


def _given_noise(plan: Plan, theta: Theta, rng: np.random.Generator) -> float:
    effects = plan.model.effects
    if effects.is_of_rows:
        return uncapped(over_scales, plan, theta, rng)
    if not effects.has_effects:
        return plan.without_effects(theta)
    if effects.urn is None:
        given = plan.conditional(theta, effects.df * (effects.name == "student"))
        rest = plan.without_effects(theta) if given.is_conjugate else 0.0
        return rest + integrate(given, np.arange(plan.model.n_groups)[None], stream_of(rng))[0, 0]
    if plan.low_rank and (value := stick_breaking.log_likelihood(plan, theta, rng)) is not None:
        return value
    sampler = IMPORTANCE_SAMPLERS[plan.method] if effects.ties_groups else mixture.log_likelihood
    return uncapped(sampler, plan, theta, rng)


def as_normal(
    plan: Plan, theta: Theta, spread: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray | None]:
    """A normal like the effects' distribution: its precision, and its mean's unless that is 0.

    `spread` is the covariance of the groups' effects, as the draws have it.
    """
    effects, urn = plan.model.effects, plan.model.effects.urn
    if urn is None:
        is_student = effects.name == "student"
        return theta.precision * (effects.df / (effects.df + 1) if is_student else 1.0), None
    of_mean = theta.precision * (1 + theta.concentration) / (1 - urn.discount)
    # With few groups their spread says little, so theta's counts as that of two more.
    whole = np.linalg.inv(theta.precision) + theta.within_covariance
    spread = whole if spread is None else spread
    return np.linalg.inv((urn.n_units * spread + 2 * whole) / (urn.n_units + 2)), of_mean
