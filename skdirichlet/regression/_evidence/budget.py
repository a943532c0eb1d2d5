"""How much work the evidence gets: about as much as the chains did.

Work is counted, never timed, so that a seed gives the same answer on every machine. The unit is
roughly one vectorised evaluation of a row's likelihood, and the costs were fitted to profiles.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from skdirichlet._core.runner import Run
from skdirichlet.regression._evidence.integrals import lattice
from skdirichlet.regression._evidence.likelihood import Plan
from skdirichlet.regression._sampler.records import Draws

_MIN_RUNS = 16
_MIN_PARTICLES = 4
_PYTHON = 20_000  # the cost of getting into and out of the kernels, for a sweep
_MAX_SLOTS = 4e6  # clusters held by all the particles of a run


def allot(plan: Plan, draws: Draws, run: Run, n_particles: int | None) -> tuple[Plan, int]:
    """The plan with its particle count, and the number of independent runs.

    The count of runs does not depend on `n_particles`, so raising that buys accuracy with time.
    """
    model = plan.model
    n, units = len(model.rows.y), len(plan.ranks) or model.n_groups
    clusters = float(draws.n_clusters.mean()) if model.urn else 0.0
    row = 0.3 if model.family.has_noise else 1.0
    sweep = _PYTHON + n * (6 * row + 0.4 * model.n_coef) + units * (50 + clusters)
    budget = sweep * run.n_chains * (run.n_warmup + run.n_draws)
    nodes = lattice(model.n_terms).shape[1] if model.n_terms else 1
    closed_form = model.family.has_noise and model.effects != "student"
    integrals = 40 * units + (0 if closed_form else nodes * (n * row + 2 * units))
    cost = _PYTHON + n * (1 + 0.1 * model.n_coef)

    def runs(cost_of_one: float) -> int:
        return int(max(min(budget / cost_of_one, run.n_chains * run.n_draws), _MIN_RUNS))

    if model.urn is None:
        return plan, runs(1.5 * (cost + integrals))
    # A run is best with just enough particles to hold the sd of its log near 1.
    particle, wanted = units * (10 + 1.2 * clusters), units * clusters / 150
    if plan.method == "prior":
        particle, wanted = particle + integrals + _PYTHON / 10, max(8 * wanted, 200)
    elif plan.method == "basic":
        particle, cost, wanted = particle + n * row * clusters / 2, cost + integrals, 4 * wanted
    elif size := _typical_grid(plan, draws):
        particle, cost = units * (10 + 9 * clusters), cost + n * size
    else:
        cost += 0 if closed_form else 4 * integrals
    count = min(max(wanted, 24), budget / _MIN_RUNS / particle, _MAX_SLOTS / plan.max_clusters)
    count = max(int(count), _MIN_PARTICLES)
    return replace(plan, n_particles=n_particles or count), runs(
        3 * _PYTHON + cost + count * particle
    )


def _typical_grid(plan: Plan, draws: Draws) -> float:
    if plan.model.mixes_scales:
        return 10 / plan.spacing
    return plan.grid_size(11 * math.sqrt(np.median(draws.covariance[..., 0, 0])))
