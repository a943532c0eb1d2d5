"""Unbiased estimates of f(y | theta) under a Dirichlet process: Basu and Chib's three samplers.

Each gives a log, without `Family.log_constant`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from skdirichlet._core.particles import log_mean
from skdirichlet._numerics.stream import stream_of
from skdirichlet.regression._evidence import clusters
from skdirichlet.regression._evidence.plan import MAX_GRID, Plan
from skdirichlet.regression._evidence.sequential import Full, trace_back
from skdirichlet.regression._likelihood.cluster_posteriors import empty_posteriors
from skdirichlet.regression._likelihood.integrals import integrate, lattice, quadrature, tabulate
from skdirichlet.regression._likelihood.quadratic import Sites, is_exact
from skdirichlet.regression._model.parameters import Theta

_MAX_SLOTS = 1.6e7  # clusters that a run's particles may hold, when they outgrow the plan
_N_CORRECTIONS = 4

Estimator = Callable[[Plan, Theta, np.random.Generator], float]


def uncapped(estimate: Estimator, plan: Plan, theta: Theta, rng: np.random.Generator) -> float:
    """Replay a run that outgrows its slots, from the same random numbers and with more.

    The result is that of a run with no cap, or NaN if that would not fit in memory.
    """
    beginning = rng.bit_generator.state
    while True:
        try:
            return estimate(plan, theta, rng)
        except Full:
            if 2 * plan.max_clusters * plan.n_particles > _MAX_SLOTS:
                return math.nan
            plan = replace(plan, max_clusters=min(2 * plan.max_clusters, len(plan.ranks)))
            rng.bit_generator.state = beginning


def reach(sites: Sites, precision: float) -> float:
    """How far from 0 a grid must go, to cover a normal base measure and every group's posterior."""
    farthest = np.max(np.abs(sites.linear[:, 0]) / (sites.information[:, 0, 0] + precision))
    return max(5.5 / math.sqrt(precision), farthest + 2.5 / math.sqrt(precision))


def _collapsed(plan: Plan, theta: Theta, rng: np.random.Generator) -> float:
    """Cluster values integrated out: on a grid where one will serve, else under the quadratic."""
    given = plan.conditional(theta)
    precision, sites = theta.precision[0, 0], given.sites
    half = reach(sites, precision)
    size = plan.grid_size(2 * half)
    if not size:

        def errors(partitions: np.ndarray) -> np.ndarray:
            return np.subtract(*integrate(given, partitions, stream_of(rng)))

        return under_quadratic(plan, theta, sites, errors, rng)
    grid = np.linspace(-half, half, max(size, 8 * math.ceil(half * math.sqrt(precision) / 2)))[None]
    return on_grid(
        plan, theta, -precision * grid[0] ** 2 / 2, lambda g: tabulate(given, g, grid), rng
    )


def over_scales(plan: Plan, theta: Theta, rng: np.random.Generator) -> float:
    """The Dirichlet link: the grid is of the log precision that a cluster of rows shares."""
    model, shape, eta = plan.model, plan.model.effects.df / 2, plan.model.fixed_part(theta.coef)
    low, high = np.log(np.maximum(special.gammaincinv(shape, [1e-9, 1 - 1e-9]) / shape, 1e-60))
    grid = np.linspace(low, high, min(8 * math.ceil((high - low) / plan.spacing / 8), MAX_GRID))

    def logliks(rows: np.ndarray) -> np.ndarray:
        return model.family.terms(model.rows.y[rows, None], np.outer(eta[rows], np.exp(grid / 2)))[
            0
        ]

    return on_grid(plan, theta, shape * (grid - np.exp(grid)), logliks, rng)


def on_grid(
    plan: Plan,
    theta: Theta,
    log_base: np.ndarray,
    logliks: Callable[[np.ndarray], np.ndarray],
    rng: np.random.Generator,
    most_halvings: int = 0,
) -> float:
    particles, size = plan.particles(theta), len(log_base)
    mass = np.empty((len(particles.sizes), 2 * size if most_halvings else size))
    spans, base = np.empty((len(mass), 4), np.uint32), np.exp(log_base - log_base.max())
    mass[0, :size], spans[0] = base / base.sum(), (0, size, 0, size)
    return sum(
        clusters.assign_on_grid(
            particles, logliks(units), mass, spans, most_halvings, stream_of(rng)
        )
        for units in plan.chunks(plan.order(rng), 8 * size)
    )


def under_quadratic(
    plan: Plan,
    theta: Theta,
    sites: Sites,
    errors: Callable[[np.ndarray], np.ndarray],
    rng: np.random.Generator,
) -> float:
    """Exact for a Gaussian family. Otherwise a few final particles weigh the quadratic's error.

    `errors` gives the log of the real likelihood over the quadratic's, for each partition.
    """
    exact, order = is_exact(plan.model), plan.order(rng)
    particles, stream = plan.particles(theta, traced=not exact), stream_of(rng)
    posteriors = empty_posteriors(theta.precision, len(particles.sizes))
    chunks = plan.chunks(order, 0)
    total = sum(
        clusters.assign_normal(particles, sites, units, posteriors, stream) for units in chunks
    )
    if not math.isfinite(total):
        return total
    if exact:
        return total + plan.without_effects(theta)
    count = 1 if plan.trusts_quadratic else _N_CORRECTIONS
    picks = (np.arange(count) + rng.random()) / count * plan.n_particles
    labels = np.empty((count, len(order)), np.intp)
    labels[:, order] = [trace_back(particles, int(pick)) for pick in picks]
    return total + log_mean(errors(labels))


def _basic(plan: Plan, theta: Theta, rng: np.random.Generator) -> float:
    """Cluster values drawn in sequence (Basu and Chib 2003, section 5.1)."""
    given, particles = plan.conditional(theta), plan.particles(theta)
    rule = quadrature(lattice(plan.model.n_terms), len(particles.sizes))
    atoms = np.zeros((plan.model.n_terms, len(particles.sizes)))
    return sum(
        clusters.assign_values(particles, given, units, atoms, rule, stream_of(rng))
        for units in plan.chunks(plan.order(rng), len(particles.sizes))
    )


def _from_prior(plan: Plan, theta: Theta, rng: np.random.Generator) -> float:
    """Partitions drawn from the urn, blind to the data (Basu and Chib 2003, section 6.1)."""
    urn, count = plan.model.urn, plan.n_particles
    labels = np.empty((count, urn.n_units), np.intp)
    sizes, opened, each = np.zeros((count, urn.n_units)), np.zeros(count, np.intp), np.arange(count)
    for unit in range(urn.n_units):
        weights = np.maximum(sizes[:, : opened.max()] - urn.discount, 0.0)
        target = rng.random((count, 1)) * (theta.concentration + unit)
        labels[:, unit] = np.minimum(np.sum(weights.cumsum(axis=1) <= target, axis=1), opened)
        opened += labels[:, unit] == opened
        sizes[each, labels[:, unit]] += 1
    given = plan.conditional(theta)
    rest = plan.without_effects(theta) if given.is_conjugate else 0.0
    return rest + log_mean(integrate(given, labels, stream_of(rng))[0])


IMPORTANCE_SAMPLERS: dict[str, Estimator] = {
    "collapsed": _collapsed,
    "basic": _basic,
    "prior": _from_prior,
}
