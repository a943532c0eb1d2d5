"""Unbiased estimates of f(y | theta), the likelihood with the effects integrated out."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from skdirichlet._numerics.even_points import even_points
from skdirichlet._numerics.stream import stream_of
from skdirichlet.regression._evidence import clusters
from skdirichlet.regression._evidence.integrals import Conditional, integrate, lattice
from skdirichlet.regression._evidence.normal_laws import empty_laws
from skdirichlet.regression._evidence.parameters import Theta
from skdirichlet.regression._evidence.sequential import Full, Swarm, new_swarm, trace_back
from skdirichlet.regression._model.model import Model
from skdirichlet.regression._model.surrogate import Surrogate, sites_at

_MAX_GRID = 4096
_MAX_TABLE = 4e8  # row evaluations for one grid
_MAX_MASS = 1e8  # numbers held by the nodes of one swarm
_MAX_SLOTS = 1.6e7  # clusters that its particles may hold, when they outgrow the plan
_CHUNK = 2e7  # work between returns to Python, where Ctrl-C is heard
_N_CORRECTIONS = 4


@dataclass(frozen=True)
class Plan:
    """The model, with what the chains say about how to integrate it."""

    model: Model
    surrogate: Surrogate
    ranks: np.ndarray  # of the units, by their posterior mean
    max_clusters: int  # slots in a particle, at first
    spacing: float  # of a grid that resolves the sharpest cluster
    n_particles: int
    method: str

    def order(self, rng: np.random.Generator) -> np.ndarray:
        """The units, interleaved so that every first part of them is typical of the whole."""
        return np.argsort(even_points(self.ranks, rng.random()))

    def swarm(self, theta: Theta, traced: bool = False) -> Swarm:
        assert self.model.urn is not None
        urn, n_traced = self.model.urn, len(self.ranks) * traced
        return new_swarm(
            self.n_particles, self.max_clusters, theta.concentration, urn.discount, n_traced
        )

    def chunks(self, order: np.ndarray, work_per_row: float) -> list[np.ndarray]:
        work = (
            len(order) * self.n_particles * self.max_clusters
            + len(self.model.rows.y) * work_per_row
        )
        return np.array_split(order, min(math.ceil(work / _CHUNK), len(order)))

    def grid_size(self, width: float) -> int:
        """The points that cover `width`; 0 if a grid will not serve or would be too costly."""
        model, size = self.model, 8 * math.ceil(min(width / self.spacing, 1e9) / 8)
        affordable = size <= _MAX_GRID and size * len(model.rows.y) <= _MAX_TABLE
        affordable &= size * self.n_particles * self.max_clusters <= _MAX_MASS
        return size if affordable and model.n_terms == 1 and not model.family.has_noise else 0


def log_likelihood(plan: Plan, theta: Theta, rng: np.random.Generator) -> float:
    """The log of one estimate, without `Family.log_constant`; NaN if it cannot be had.

    A run that outgrows its slots is replayed from the same random numbers with more, so the result
    is that of a run with no cap.
    """
    beginning = rng.bit_generator.state
    while True:
        try:
            return _estimate(plan, theta, rng)
        except Full:
            if 2 * plan.max_clusters * plan.n_particles > _MAX_SLOTS:
                return math.nan
            plan = replace(plan, max_clusters=min(2 * plan.max_clusters, len(plan.ranks)))
            rng.bit_generator.state = beginning


def _estimate(plan: Plan, theta: Theta, rng: np.random.Generator) -> float:
    model = plan.model
    fixed = model.fixed_part(theta.coef)
    if model.mixes_scales:
        return _over_scales(plan, theta, fixed, rng)
    total = -len(fixed) * math.log(theta.noise_variance) / 2
    student, basic = model.effects == "student", model.urn and plan.method == "basic"
    if model.effects is None or (model.family.has_noise and not (student or basic)):
        total += model.family.terms(model.rows.y, fixed)[0].sum() / theta.noise_variance
    if model.effects is None:
        return total
    q, df = model.n_terms, model.df if student else 0.0
    log_peak = (np.linalg.slogdet(theta.precision)[1] - q * math.log(2 * math.pi)) / 2
    if student:
        log_peak += math.lgamma((df + q) / 2) - math.lgamma(df / 2) - q / 2 * math.log(df / 2)
    likelihood = model.family.likelihood(theta.noise_variance)
    sites = sites_at(plan.surrogate, theta.coef, likelihood.scale)
    given = Conditional(model.rows, likelihood, fixed, sites, theta.precision, log_peak, df)
    if model.urn is None:
        return total + integrate(given, np.arange(model.n_groups)[None], stream_of(rng))[0, 0]
    return total + IMPORTANCE_SAMPLERS[plan.method](plan, theta, given, rng)


def _collapsed(plan: Plan, theta: Theta, given: Conditional, rng: np.random.Generator) -> float:
    """Cluster values integrated out: on a grid where one will serve, else under the surrogate."""
    precision, sites = theta.precision[0, 0], given.sites
    farthest = np.max(np.abs(sites.pull[:, 0]) / (sites.information[:, 0, 0] + precision))
    half = max(5.5 / math.sqrt(precision), farthest + 2.5 / math.sqrt(precision))
    size = plan.grid_size(2 * half)
    if not size:
        return _under_surrogate(plan, theta, given, rng)
    grid = np.linspace(-half, half, max(size, 8 * math.ceil(half * math.sqrt(precision) / 2)))[None]
    return _on_grid(
        plan, theta, -precision * grid[0] ** 2 / 2, lambda g: clusters.tabulate(given, g, grid), rng
    )


def _over_scales(plan: Plan, theta: Theta, eta: np.ndarray, rng: np.random.Generator) -> float:
    """The Dirichlet link: the grid is of the log precision that a cluster of rows shares."""
    model, shape = plan.model, plan.model.df / 2
    low, high = np.log(np.maximum(special.gammaincinv(shape, [1e-9, 1 - 1e-9]) / shape, 1e-60))
    grid = np.linspace(low, high, min(8 * math.ceil((high - low) / plan.spacing / 8), _MAX_GRID))

    def tabulate(rows: np.ndarray) -> np.ndarray:
        return model.family.terms(model.rows.y[rows, None], np.outer(eta[rows], np.exp(grid / 2)))[
            0
        ]

    return _on_grid(plan, theta, shape * (grid - np.exp(grid)), tabulate, rng)


def _on_grid(
    plan: Plan,
    theta: Theta,
    log_base: np.ndarray,
    tabulate: Callable[[np.ndarray], np.ndarray],
    rng: np.random.Generator,
) -> float:
    swarm, size = plan.swarm(theta), len(log_base)
    mass, spans = np.empty((len(swarm.sizes), size)), np.empty((len(swarm.sizes), 2), np.uint32)
    base = np.exp(log_base - log_base.max())
    mass[0], spans[0] = base / base.sum(), (0, size)
    return sum(
        clusters.seat_on_grid(swarm, tabulate(units), mass, spans, stream_of(rng))
        for units in plan.chunks(plan.order(rng), 8 * size)
    )


def _under_surrogate(
    plan: Plan, theta: Theta, given: Conditional, rng: np.random.Generator
) -> float:
    """Exact for the linear family. Otherwise a few final particles weigh the surrogate's error."""
    exact, order = given.likelihood.exact, plan.order(rng)
    swarm, stream = plan.swarm(theta, traced=not exact), stream_of(rng)
    laws = empty_laws(theta.precision, len(swarm.sizes))
    chunks = plan.chunks(order, 0)
    total = sum(clusters.seat_normal(swarm, given.sites, units, laws, stream) for units in chunks)
    if exact or not math.isfinite(total):
        return total
    picks = (np.arange(_N_CORRECTIONS) + rng.random()) / _N_CORRECTIONS * plan.n_particles
    labels = np.empty((_N_CORRECTIONS, len(order)), np.intp)
    labels[:, order] = [trace_back(swarm, int(pick)) for pick in picks]
    real, surrogate = integrate(given, labels, stream)
    return total + np.logaddexp.reduce(real - surrogate) - math.log(_N_CORRECTIONS)


def _basic(plan: Plan, theta: Theta, given: Conditional, rng: np.random.Generator) -> float:
    """Cluster values drawn in sequence (Basu and Chib 2003, section 5.1)."""
    swarm, nodes = plan.swarm(theta), lattice(plan.model.n_terms)
    atoms = np.zeros((plan.model.n_terms, len(swarm.sizes)))
    return sum(
        clusters.seat_values(swarm, given, units, atoms, nodes, stream_of(rng))
        for units in plan.chunks(plan.order(rng), len(swarm.sizes))
    )


def _from_prior(plan: Plan, theta: Theta, given: Conditional, rng: np.random.Generator) -> float:
    """Partitions drawn from the urn, blind to the data (Basu and Chib 2003, section 6.1)."""
    assert plan.model.urn is not None
    urn, count = plan.model.urn, plan.n_particles
    labels = np.empty((count, urn.n_units), np.intp)
    sizes, opened, each = np.zeros((count, urn.n_units)), np.zeros(count, np.intp), np.arange(count)
    for unit in range(urn.n_units):
        weights = np.maximum(sizes[:, : opened.max()] - urn.discount, 0.0)
        target = rng.random((count, 1)) * (theta.concentration + unit)
        labels[:, unit] = np.minimum(np.sum(weights.cumsum(axis=1) <= target, axis=1), opened)
        opened += labels[:, unit] == opened
        sizes[each, labels[:, unit]] += 1
    estimates = integrate(given, labels, stream_of(rng))[0]
    return np.logaddexp.reduce(estimates) - math.log(count)


IMPORTANCE_SAMPLERS = {"collapsed": _collapsed, "basic": _basic, "prior": _from_prior}
