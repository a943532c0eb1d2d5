"""How much work the marginal likelihood gets: about as much as the chains did.

Work is counted, never timed, so that a seed gives the same answer on every machine. The unit is
roughly one vectorised evaluation of a row's likelihood, and the costs were fitted to tables.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from skdirichlet._core.runner import Run
from skdirichlet.regression._evidence.plan import Plan
from skdirichlet.regression._likelihood.integrals import lattice
from skdirichlet.regression._likelihood.quadratic import is_exact
from skdirichlet.regression._model.model import Model

_MIN_RUNS = 16
_MIN_PARTICLES = 4
_PYTHON = 20_000  # the cost of getting into and out of the kernels, for a sweep
_MAX_SWEEP = 3e6  # past some 300,000 rows, more work would add minutes and little accuracy
_MAX_SLOTS = 4e6  # clusters held by all the particles of a run


@dataclass(frozen=True)
class Budget:
    """Turns the chains' length into a number of independent runs, and of particles in each."""

    run: Run
    n_particles: int | None
    per_run: float = 0.0  # the cost of the additional factors

    def for_integrals(self, plan: Plan, conjugate: bool) -> tuple[Plan, int]:
        """When each group is integrated on its own."""
        model = plan.model
        cost = 1.5 * (_fixed_cost(model) + _integral_cost(model, model.n_groups, conjugate))
        return plan, self._runs(self._total(model, model.n_groups, 0.0), cost)

    def for_particles(self, plan: Plan, clusters: float, grid: float) -> tuple[Plan, int]:
        """Given the typical cluster count, and grid size or 0.

        The count of runs does not depend on `n_particles`, so raising that buys accuracy with time.
        """
        model, units = plan.model, len(plan.ranks)
        n, conjugate = len(model.rows.y), is_exact(model)
        total, cost = self._total(model, units, clusters), _fixed_cost(model)
        integrals = _integral_cost(model, units, conjugate)
        # Just enough particles to hold the sd of a run's log near 1.2, which leaves more runs to
        # judge the error by.
        particle, wanted = units * (10 + 1.2 * clusters), units * clusters / 250
        if plan.method == "prior":
            particle, wanted = particle + integrals + _PYTHON / 10, max(13 * wanted, 200)
        elif plan.method == "basic":
            particle += n * _row_cost(model) * clusters / 2
            cost, wanted = cost + integrals, 7 * wanted
        elif grid:
            particle, cost = units * (10 + 9 * clusters), cost + n * grid
        elif not conjugate:
            cost += 4 * integrals
        count = min(max(wanted, 24), total / _MIN_RUNS / particle, _MAX_SLOTS / plan.max_clusters)
        count = max(int(count), _MIN_PARTICLES)
        n_runs = self._runs(total, 3 * _PYTHON + cost + count * particle)
        return replace(plan, n_particles=self.n_particles or count), n_runs

    def _total(self, model: Model, units: int, clusters: float) -> float:
        rows = len(model.rows.y) * (6 * _row_cost(model) + 0.4 * model.n_coef)
        sweep = _PYTHON + rows + units * (50 + clusters)
        if not is_exact(model):
            sweep += len(model.factors) * (_PYTHON + rows)
        return min(sweep, _MAX_SWEEP) * self.run.n_chains * (self.run.n_warmup + self.run.n_draws)

    def _runs(self, total: float, cost: float) -> int:
        return int(
            max(min(total / (cost + self.per_run), self.run.n_chains * self.run.n_draws), _MIN_RUNS)
        )


def _row_cost(model: Model) -> float:
    return 0.3 if is_exact(model) else 1.0


def _fixed_cost(model: Model) -> float:
    return _PYTHON + len(model.rows.y) * (1 + 0.1 * model.n_coef)


def _integral_cost(model: Model, units: int, conjugate: bool) -> float:
    nodes = lattice(model.n_terms).shape[1] if model.n_terms else 1
    return 40 * units + (
        0 if conjugate else nodes * (len(model.rows.y) * _row_cost(model) + 2 * units)
    )
