"""How much work the evidence gets: about as much as the chains did.

Work is counted, never timed, so that a seed gives the same answer on every machine. The unit is
roughly one vectorised evaluation of a row's likelihood.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from skdirichlet._evidence.regression.integrals import lattice
from skdirichlet._evidence.regression.likelihood import Plan
from skdirichlet._samplers.regression.records import Draws
from skdirichlet._samplers.runner import Run

_MIN_RUNS, _MAX_RUNS = 16, 20_000
_PYTHON = 20_000  # the cost of getting into and out of the kernels, for a sweep
_MAX_SLOTS = 4e6  # clusters held by all the particles of a run
PPG = 0.25


def allot(plan: Plan, draws: Draws, run: Run, n_particles: int | None) -> tuple[Plan, int]:
    """The plan with its particle count, and the number of independent runs.

    The count of runs does not depend on `n_particles`, so raising that buys accuracy with time.
    """
    model = plan.model
    n, units = len(model.rows.y), len(plan.ranks) or model.n_groups
    clusters = float(draws.n_clusters.mean()) if model.urn else 0.0
    row = 0.3 if model.family.has_noise else 1.0
    sweep = _PYTHON + n * (8 * row + 0.5 * model.n_coef) + units * (60 + clusters)
    budget = sweep * run.n_chains * (run.n_warmup + run.n_draws)
    nodes = lattice(model.n_terms).shape[1] if model.n_terms else 1
    closed_form = model.family.has_noise and model.effects != "student"
    integrals = 40 * units + (0 if closed_form else nodes * (n * row + 2 * units))
    cost = _PYTHON + n * (1 + 0.1 * model.n_coef)
    if model.urn is None:
        return plan, _runs(budget / (cost + integrals))
    particle = units * (15 + 4 * clusters)
    if plan.method == "prior":
        particle += integrals + _PYTHON
    elif plan.method == "basic":
        particle, cost = particle + n * row * clusters / 2, cost + integrals
    elif model.mixes_scales:
        cost += 2 * n * 6 / plan.spacing
    else:
        size = plan.grid_size(11 * math.sqrt(np.median(draws.covariance[..., 0, 0])))
        cost += n * size if size else 4 * integrals
    count = min(max(PPG * units, 32), budget / _MIN_RUNS / particle, _MAX_SLOTS / plan.max_clusters)
    count = max(int(count), 4)
    runs = _runs(budget / (3 * _PYTHON + cost + count * particle))
    return replace(plan, n_particles=n_particles or count), runs


def _runs(affordable: float) -> int:
    return int(min(max(affordable, _MIN_RUNS), _MAX_RUNS))
