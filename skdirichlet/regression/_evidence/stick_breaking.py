"""f(y | theta) for many weakly informative groups, as a mean over prior draws of G.

Given G the groups are independent. The low-rank approximation scores thousands of distributions for
the price of one, and a single distribution, picked by its score, weighs the low-rank
approximation's error. The cost does not grow with the partition, as that of assigning the groups
does.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import special

from skdirichlet._core.particles import log_mean
from skdirichlet.regression._evidence.plan import Plan
from skdirichlet.regression._likelihood.grid import (
    Mixing,
    is_affordable,
    log_marginals,
    node_masses,
    span_of,
    tabulate_bumps,
)
from skdirichlet.regression._likelihood.low_rank import Features, draw_up
from skdirichlet.regression._model.parameters import Theta
from skdirichlet.regression._posterior.draws import Draws

_FEWEST_RUNS, _DRAWS_PER_RUN = 400, 7
_MOST_CONCENTRATION = 100.0
_N_MEASURES, _N_VALUES = 192, 64
_APPROXIMATED, _ALL = 5.0, 28.0  # minus the log of the weight that is left, at the last stick


def allot(plan: Plan, draws: Draws) -> tuple[Plan, int] | None:
    """The plan with a low-rank approximation, and the number of runs; None if there is none."""
    model = plan.model
    coef, parameters = draws.coef.mean(axis=(0, 1)), draws.parameters.mean(axis=(0, 1))
    eta = model.fixed_part(coef) + model.random_part(draws.values.mean(axis=0, dtype=float))
    information = plan.quadratic.information[:, 0, 0]
    # An sd so small that no group is held which the lattice could serve.
    low_rank = draw_up(model, information, eta, coef, parameters, 1e-9 * bool(draws.centres.size))
    n_runs = max(draws.n_clusters.size // _DRAWS_PER_RUN, _FEWEST_RUNS)
    # A theta too far out for a lattice has next to no weight, so the roughest assignment will do.
    plan = replace(plan, low_rank=low_rank, n_particles=4, trusts_quadratic=True)
    return (plan, n_runs) if low_rank and not low_rank.holds_some else None


def log_likelihood(plan: Plan, theta: Theta, rng: np.random.Generator) -> float | None:
    """The log of an unbiased estimate, without `Family.log_constant`; None if theta is too far out.

    Each stick, heaviest first, has a pool of values from the base measure. A distribution takes one
    at random from each pool, except that the heaviest stick tries them all.
    """
    low_rank, alpha = plan.low_rank, theta.concentration
    assert low_rank is not None
    base_sd, level, spacing = (
        theta.precision[0, 0] ** -0.5,
        low_rank.level(theta.coef),
        low_rank.spacing,
    )
    within_sd = math.sqrt(theta.within_covariance[0, 0])
    span = 0.0, 14 * (base_sd + within_sd)
    if alpha > _MOST_CONCENTRATION or not is_affordable(low_rank.patterns, span, spacing / 2):
        return None
    n_sticks = 2 + int(_APPROXIMATED * alpha)
    weights, left = _break_sticks(alpha, (_N_MEASURES, n_sticks), rng)
    weights = -np.sort(-weights)
    strata = (np.arange(_N_VALUES) + rng.random((n_sticks, _N_VALUES))) / _N_VALUES
    pools = level + base_sd * special.ndtri(strata.clip(1e-15, 1 - 1e-15))
    features, picks = (
        _read(low_rank.features, pools, within_sd),
        rng.integers(_N_VALUES, size=weights.shape),
    )
    picked = features[np.arange(1, n_sticks), picks[:, 1:]]
    rest = np.einsum("lk,lkf->lf", weights[:, 1:], picked) + left[:, None] * features.mean((0, 1))
    linear, heaviest = (
        low_rank.linear(theta.coef, plan.model.family.to_free(theta.parameters)),
        weights[:, :1],
    )
    scores = heaviest * np.einsum("lf,fv->lv", linear - rest, features[0].T.copy())
    scores -= heaviest**2 * np.sum(features[0] ** 2, axis=1) / 2
    scores += np.sum(rest * (linear - rest / 2), axis=1, keepdims=True)
    running = np.exp(scores - scores.max()).cumsum()
    mixing, picks[:, 0] = divmod(
        int(np.searchsorted(running, rng.random() * running[-1])), _N_VALUES
    )
    dust = left[mixing] * _break_sticks(alpha, (2 + int(_ALL * alpha),), rng)[0]
    centres = (
        pools[np.arange(n_sticks), picks[mixing]],
        level + base_sd * rng.standard_normal(len(dust)),
    )
    whole = Mixing(np.append(weights[mixing], dust), np.concatenate(centres), within_sd)
    return log_mean(scores) + _given_mixing(plan, theta, whole) - scores[mixing, picks[mixing, 0]]


def _break_sticks(
    alpha: float, shape: tuple[int, ...], rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The first weights along the last axis, and what they leave (Sethuraman 1994)."""
    left = np.exp(-rng.standard_exponential(shape).cumsum(axis=-1) / alpha)
    return -np.diff(left, prepend=1.0), left[..., -1]


def _read(features: Features, means: np.ndarray, sd: float) -> np.ndarray:
    """What `look_up` gives first, along a new last axis."""
    table, first, spacing = features
    share, low = math.modf(min(sd / spacing, len(table) - 1.001))
    line = (1 - share) * table[int(low)] + share * table[int(low) + 1]
    shares, below = np.modf(((means - first) / spacing).clip(0, len(line) - 1.001))
    below = below.astype(np.intp)
    return line[below] + shares[..., None] * np.diff(line, axis=0)[below]


def _given_mixing(plan: Plan, theta: Theta, mixing: Mixing) -> float:
    """On a lattice twice as fine as the sampler's, which errs a sixteenth as much."""
    model, low_rank = plan.model, plan.low_rank
    assert low_rank is not None
    spacing, centred = (
        low_rank.spacing / 2,
        model.fixed_part(theta.coef) - low_rank.level(theta.coef),
    )
    likelihood, span = model.family.likelihood(theta.parameters), span_of(mixing, spacing)
    lattice = tabulate_bumps(model.rows, likelihood, centred, low_rank.patterns, span, spacing)
    masses = node_masses(lattice, mixing._replace(weights=np.ones(len(mixing.weights))))
    masses *= mixing.weights / mixing.weights.sum() / masses.sum(axis=0)  # takes out the ripple
    return float(np.sum(low_rank.patterns.counts * log_marginals(lattice, masses)))
