"""Student effects: normal ones whose precisions have gamma weights."""

from __future__ import annotations

import numpy as np
from scipy import special

from skdirichlet.regression._evidence.budget import Budget
from skdirichlet.regression._evidence.plan import Plan
from skdirichlet.regression._inference.mcmc.records import Draws
from skdirichlet.regression._inference.mcmc.state import State, Step
from skdirichlet.regression._laws.base import Law
from skdirichlet.regression._laws.normal import Normal, integrate_groups
from skdirichlet.regression._model.model import Model
from skdirichlet.regression._model.parameters import Theta
from skdirichlet.regression._posterior.population import Population


class _StudentPopulation(Population):
    def standard(self, u: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        noise, first = super().standard(u, rng), special.stdtrit(self.df, u)
        noise *= np.sqrt((self.df + first**2) / rng.chisquare(self.df + 1, u.shape))[..., None]
        noise[..., 0] = first
        return noise


class Student(Normal):
    """b ~ Normal(0, D / w), where w ~ Gamma(df / 2, df / 2)."""

    name = "student"
    shortcut = Law.shortcut  # only normal effects have one
    refit = Law.refit
    draws_of_g = _StudentPopulation

    def covariance_steps(self) -> list[Step]:
        return [self._draw_weights, *super().covariance_steps()]

    def strong_steps(self, model: Model) -> list[Step]:
        return []

    def steps_at_fixed_variances(self, model: Model) -> list[Step]:
        return [self._draw_weights, *super().steps_at_fixed_variances(model)]

    def _draw_weights(self, model: Model, state: State, rng: np.random.Generator) -> None:
        """The Gibbs step for w."""
        point = state.point
        atoms = point.atoms[:, : model.n_groups]
        square = np.einsum("ak,ab,bk->k", atoms, point.precision, atoms)
        draws = rng.standard_gamma((self.df + model.n_terms) / 2, model.n_groups)
        point.precision_weights[: model.n_groups] = 2 * draws / (self.df + square)

    def as_normal(self, theta: Theta, spread: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        return theta.precision * self.df / (self.df + 1), None

    def allot(self, plan: Plan, draws: Draws, budget: Budget) -> tuple[Plan, int]:
        return budget.for_integrals(plan, conjugate=False)

    def log_likelihood(self, plan: Plan, theta: Theta, rng: np.random.Generator) -> float:
        return integrate_groups(plan, theta, self.df, rng)
