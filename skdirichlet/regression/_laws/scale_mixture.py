"""Basu and Chib's (2003) Dirichlet link: no effects, and a process on the rows' precisions."""

from __future__ import annotations

import numpy as np
from scipy import special

from skdirichlet._core.runner import Sampler
from skdirichlet.regression._evidence.budget import Budget
from skdirichlet.regression._evidence.importance import over_scales, uncapped
from skdirichlet.regression._evidence.plan import Plan
from skdirichlet.regression._inference.mcmc.records import Draws
from skdirichlet.regression._inference.papers.coefficient_ordinate import (
    coefficient_ordinate_by_latents,
)
from skdirichlet.regression._inference.papers.reduced_runs import Ordinate
from skdirichlet.regression._inference.papers.scale_mixture import ScaleMixtureSampler
from skdirichlet.regression._inference.papers.schemes import Scheme
from skdirichlet.regression._laws.clustered import Clustered
from skdirichlet.regression._model.model import Model
from skdirichlet.regression._model.parameters import Theta
from skdirichlet.regression._model.rows import Rows
from skdirichlet.regression._posterior.urn_population import UrnPopulation

_INFORMATION = 0.2  # no row says more of its log precision, on average


class _Precisions(UrnPopulation):
    scales_eta = True

    def from_base(
        self, draw: np.ndarray | int, u: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        shape = self.df / 2
        return special.gammaincinv(shape, np.clip(u, 1e-9, 1 - 1e-9))[..., None] / shape


class ScaleMixture(Clustered):
    """P(y = 1) = Phi(eta sqrt(w)), where w ~ G ~ DP(concentration, Gamma(df / 2, df / 2))."""

    name = "scale_mixture"
    is_of_rows = True
    draws_of_g = _Precisions

    @classmethod
    def choices(cls, family: str) -> dict[str, list[str]]:
        return {
            "sampler": ["auto", "gibbs"],
            "partition_sampler": ["auto", "restaurant"],
            "importance_sampler": ["collapsed"],
        }

    @classmethod
    def n_units(cls, rows: Rows) -> int:
        if (rows.weight != 1).any():
            raise ValueError(
                "link='dirichlet' gives each row its own scale, so sample_weight must hold whole "
                "numbers. Round it, or use link='student'."
            )
        return len(rows.y)

    def sampler(self, model: Model, scheme: Scheme) -> Sampler:
        return ScaleMixtureSampler(model, self.urn.new_cluster_weights())

    def n_values(self, model: Model) -> int:
        return self.urn.n_units

    def allot(self, plan: Plan, draws: Draws, budget: Budget) -> tuple[Plan, int]:
        plan = plan.for_clusters(draws, np.full(self.urn.n_units, _INFORMATION), self.df)
        return budget.for_particles(plan, float(draws.n_clusters.mean()), 10 / plan.spacing)

    def ordinates(self, model: Model) -> list[Ordinate]:
        return [*self.own_ordinates(), coefficient_ordinate_by_latents]

    def log_likelihood(self, plan: Plan, theta: Theta, rng: np.random.Generator) -> float:
        return uncapped(over_scales, plan, theta, rng)
