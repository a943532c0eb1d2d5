"""Dirichlet process effects: the papers' model, in which groups tie exactly."""

from __future__ import annotations

import math
from typing import ClassVar

import numpy as np

from skdirichlet._core.runner import Sampler
from skdirichlet._numerics.stream import Stream
from skdirichlet._table.messages import listing
from skdirichlet.priors import Gamma
from skdirichlet.regression._evidence import stick_breaking as stick_breaking
from skdirichlet.regression._evidence.budget import Budget
from skdirichlet.regression._evidence.importance import IMPORTANCE_SAMPLERS, Estimator, uncapped
from skdirichlet.regression._evidence.plan import Plan
from skdirichlet.regression._inference.mcmc import variances, warmup
from skdirichlet.regression._inference.mcmc.conjugate import conjugate_step
from skdirichlet.regression._inference.mcmc.hamiltonian import hamiltonian_step
from skdirichlet.regression._inference.mcmc.joint_partition import joint_partition_move
from skdirichlet.regression._inference.mcmc.partition import (
    move_on_sites,
    restaurant,
    restaurant_with_split_merge,
)
from skdirichlet.regression._inference.mcmc.records import Draws, Snapshot, snapshot_of, trace_of
from skdirichlet.regression._inference.mcmc.sampler import RegressionSampler
from skdirichlet.regression._inference.mcmc.special import Sometimes, choose_sweep, sweep_for
from skdirichlet.regression._inference.mcmc.state import Intercepts, State, Step
from skdirichlet.regression._inference.mcmc.weak_groups.step import (
    REASSIGNMENTS,
    redraw_distribution,
)
from skdirichlet.regression._inference.papers.blocked import truncation_warning
from skdirichlet.regression._inference.papers.laplace_gamma import laplace_gamma_step
from skdirichlet.regression._inference.papers.schemes import Scheme
from skdirichlet.regression._laws.base import family_steps
from skdirichlet.regression._laws.clustered import Clustered
from skdirichlet.regression._likelihood.quadratic import Sites, expand
from skdirichlet.regression._likelihood.tables import tabulate_logliks
from skdirichlet.regression._model.model import Model
from skdirichlet.regression._model.parameters import Theta
from skdirichlet.regression._model.units import Units
from skdirichlet.regression._posterior.ties import shortened_by_ties
from skdirichlet.regression._posterior.urn_population import UrnPopulation, draw_mean_effect

_RESCUES = 0.03  # the usual moves, for a G too far out for the low-rank approximation


class Dirichlet(Clustered):
    """b ~ G, where G ~ DP(concentration, Normal(0, D))."""

    name = "dirichlet"
    has_effects = True
    ties_groups = True
    draws_of_g: ClassVar[type[UrnPopulation]] = UrnPopulation

    @property
    def shapes(self) -> tuple[float, float] | None:
        """Those of the smoothness's prior; None if it is fixed, as here at 0."""
        return None

    def sampler(self, model: Model, scheme: Scheme) -> Sampler:
        steps = tuple(self.steps(model, scheme))
        return RegressionSampler(model, steps, self.urn.new_cluster_weights())

    def steps(self, model: Model, scheme: Scheme) -> list[Step]:
        first = [scheme.partition_step, scheme.parameter_step]
        always = [*family_steps(model), variances.draw_covariance]
        last = [*always, variances.rescale_many_clusters, *variances.rescaling_steps(model)]
        if not scheme.is_default:  # the papers keep the concentration in the chain
            keeps = isinstance(self.urn.concentration, Gamma) and not scheme.truncates
            return [laplace_gamma_step] * keeps + first + last
        weak: list[Step] = [
            redraw_distribution,
            Sometimes(REASSIGNMENTS, restaurant),
            hamiltonian_step,
            *always,
        ]
        weak.append(Sometimes(_RESCUES, restaurant_with_split_merge))
        weak += variances.rescaling_steps(model, variances.LONE_ROWS)
        return sweep_for(model, [*first, joint_partition_move, *last], weak, [])

    def steps_at_fixed_variances(self, model: Model) -> list[Step]:
        steps = super().steps_at_fixed_variances(model)
        return [restaurant_with_split_merge, *steps, joint_partition_move]

    def scheme_warning(self, scheme: Scheme, draws: Draws) -> str:
        return truncation_warning(self.urn, draws, scheme.truncation) if scheme.truncates else ""

    def settle(
        self,
        model: Model,
        state: State,
        reference: np.ndarray,
        chain: int,
        rng: np.random.Generator,
    ) -> None:
        warmup.assign_afresh(model, state, chain, rng)
        warmup.refit(model, state, expand(model, reference, state.parameters))
        conjugate_step(model, state, rng)

    def refit(self, model: Model, state: State, expansion: np.ndarray) -> None:
        state.tables = tabulate_logliks(model, state.quadratic, expansion, state.parameters)
        warmup.free_pinned_coefficients(model, state)
        choose_sweep(model, state, expansion)

    def reassign_with_children(
        self,
        model: Model,
        state: State,
        children: Intercepts,
        parents: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        """Move groups between clusters while the levels nested in them make up the difference.

        Well measured levels would otherwise pin their group. Slopes cannot be made up so.
        """
        if model.n_terms > 1:
            return
        totals = children.values + state.effects()[0, parents]
        linear, information = (
            np.bincount(parents, children.precision * by) for by in (totals, 1.0)
        )
        sites = Sites(linear[:, None], information[:, None, None])
        move_on_sites(model, state, sites, state.tuning.n_split_merge, rng)
        children.values[:] = totals - state.effects()[0, parents]

    def trace(self, state: State, stream: Stream) -> np.ndarray:
        return trace_of(state.point, state, self.urn.discount, stream)

    def snapshot(self, state: State) -> Snapshot:
        return snapshot_of(state.effects(), state.point.labels)

    def allot(self, plan: Plan, draws: Draws, budget: Budget) -> tuple[Plan, int]:
        plan = plan.for_clusters(draws, plan.quadratic.information[:, 0, 0])
        grid = plan.grid_size(11 * math.sqrt(np.median(draws.covariance[..., 0, 0])))
        return budget.for_particles(plan, float(draws.n_clusters.mean()), grid)

    def quick_plan(self, plan: Plan, draws: Draws) -> tuple[Plan, int] | None:
        return stick_breaking.allot(plan, draws)

    def as_normal(self, theta: Theta, spread: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        of_mean = theta.precision * (1 + theta.concentration) / (1 - self.urn.discount)
        # With few groups their own spread is no approximation, and theta's is.
        count, whole = (
            self.urn.n_units,
            np.linalg.inv(theta.precision) * (1 + math.exp(theta.log_odds)),
        )
        return np.linalg.inv((count * spread + 2 * whole) / (count + 2)), of_mean

    def log_likelihood(self, plan: Plan, theta: Theta, rng: np.random.Generator) -> float:
        if plan.low_rank and (value := stick_breaking.log_likelihood(plan, theta, rng)) is not None:
            return value
        return uncapped(self.importance_sampler(plan), plan, theta, rng)

    def importance_sampler(self, plan: Plan) -> Estimator:
        return IMPORTANCE_SAMPLERS[plan.method]

    def mean_effect(self, draws: Draws, rng: np.random.Generator) -> np.ndarray:
        return draw_mean_effect(draws, self.urn.discount, rng)

    def warning(self, model: Model, units: Units, draws: Draws, names: list[str]) -> str:
        if not (shares := shortened_by_ties(model, units, draws)):
            return ""
        return (
            "Dirichlet effects make groups tie exactly, and the ties decide the coefficient of "
            f"{listing(names[j] for j in shares)}, which is constant within groups. Its posterior "
            f"has only {min(shares.values()):.0%} in common with the one that the groups' spread "
            "supports, so its interval is likely to be too short. Unless you know that groups tie, "
            'use random_effects="mixture".'
        )
