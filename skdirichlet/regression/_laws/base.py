"""What the rest of the package may ask of the effects, answered for having none."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from skdirichlet._core.runner import Check, Run, Sampler
from skdirichlet._core.urn import Urn
from skdirichlet._numerics.stream import Stream
from skdirichlet.regression._evidence.budget import Budget
from skdirichlet.regression._evidence.importance import IMPORTANCE_SAMPLERS
from skdirichlet.regression._evidence.plan import Plan
from skdirichlet.regression._inference.mcmc.conjugate import conjugate_step
from skdirichlet.regression._inference.mcmc.family_step import update_family
from skdirichlet.regression._inference.mcmc.hamiltonian import hamiltonian_step
from skdirichlet.regression._inference.mcmc.records import Draws, Snapshot, snapshot_of, trace_of
from skdirichlet.regression._inference.mcmc.sampler import RegressionSampler
from skdirichlet.regression._inference.mcmc.state import Intercepts, State, Step
from skdirichlet.regression._inference.mcmc.variances import rescaling_steps
from skdirichlet.regression._inference.papers.coefficient_ordinate import coefficient_ordinate
from skdirichlet.regression._inference.papers.known_ordinates import (
    covariance_ordinate,
    noise_ordinate,
)
from skdirichlet.regression._inference.papers.reduced_runs import Ordinate
from skdirichlet.regression._inference.papers.schemes import (
    PARTITION_STEPS,
    Scheme,
    parameter_steps,
)
from skdirichlet.regression._model.model import Model
from skdirichlet.regression._model.parameters import Theta
from skdirichlet.regression._model.rows import Rows
from skdirichlet.regression._model.units import Units
from skdirichlet.regression._posterior.population import Population


class LawSettings(NamedTuple):
    """The estimator's parameters. A distribution reads those that it has a use for."""

    df: float
    discount: float
    concentration: Any
    smoothness: Any = None


@dataclass(frozen=True)
class Law:
    """No group effects."""

    df: float = 0.0
    urn: Urn | None = None  # the prior of its partition, if it has one

    name: ClassVar[str] = "none"
    has_effects: ClassVar[bool] = False
    ties_groups: ClassVar[bool] = False
    is_of_rows: ClassVar[bool] = False  # each row has a value of its own, whatever the groups
    draws_of_g: ClassVar[type[Population]] = Population
    unidentified: ClassVar[tuple[str, ...]] = ()  # entries of `posterior_` that raise no warning

    # Setting up a fit

    @classmethod
    def choices(cls, family: str) -> dict[str, list[str]]:
        """The values that it accepts for the parameters that name a method."""
        return {
            "sampler": list(parameter_steps(family)),
            "partition_sampler": list(PARTITION_STEPS),
            "importance_sampler": list(IMPORTANCE_SAMPLERS),
        }

    @classmethod
    def build(cls, rows: Rows, settings: LawSettings) -> Self:
        return cls(settings.df)

    def priors(self) -> dict[str, Any]:
        """Its entries of `priors_`."""
        return {}

    # Sampling

    def shortcut(
        self,
        model: Model,
        run: Run,
        seed: np.random.SeedSequence,
        n_kept: int,
        check: Check | None,
    ) -> Draws | None:
        """The draws by a route faster than the default sweep, if it has one for this model."""
        return None

    def sampler(self, model: Model, scheme: Scheme) -> Sampler:
        return RegressionSampler(model, tuple(self.steps(model, scheme)), np.empty(0))

    def steps(self, model: Model, scheme: Scheme) -> list[Step]:
        """One sweep."""
        return [scheme.parameter_step, *family_steps(model), *rescaling_steps(model)]

    def steps_at_fixed_variances(self, model: Model) -> list[Step]:
        """A sweep that moves all but the covariance, the smoothness and the family's parameters."""
        return [hamiltonian_step]

    def scheme_warning(self, scheme: Scheme, draws: Draws) -> str:
        """A warning if the scheme only approximates these effects, and too roughly."""
        return ""

    def settle(
        self,
        model: Model,
        state: State,
        reference: np.ndarray,
        chain: int,
        rng: np.random.Generator,
    ) -> None:
        """Make a first state from a rough fit of normal effects, whose eta is `reference`."""
        conjugate_step(model, state, rng)

    def refit(self, model: Model, state: State, expansion: np.ndarray) -> None:
        """Shape its proposals anew, after the quadratic has been refitted to `expansion`."""

    def intercepts(self, state: State) -> Intercepts:
        """What a nested factor may trade with: by cluster if `ties_groups`, else by group."""
        return Intercepts.of(state.point)

    def trace(self, state: State, stream: Stream) -> np.ndarray:
        return trace_of(state.point, state, np.nan, stream)

    def snapshot(self, state: State) -> Snapshot:
        return snapshot_of(state.effects(), None)

    def n_values(self, model: Model) -> int:
        """The size of a snapshot."""
        return model.n_groups * model.n_terms

    def concentration_draws(
        self, traced: np.ndarray, counts: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return traced

    # The marginal likelihood

    def pack(self, draws: Draws) -> list[np.ndarray]:
        """Its entries of theta, on a free scale, each as a (chain, draw) array."""
        return []

    def unpack(self, entries: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Its fields of `Theta` and their log prior density, for each row of such entries."""
        return {}, np.zeros(len(entries))

    def allot(self, plan: Plan, draws: Draws, budget: Budget) -> tuple[Plan, int]:
        """The finished plan, and the number of runs."""
        return budget.for_integrals(plan, plan.model.family.is_gaussian)

    def quick_plan(self, plan: Plan, draws: Draws) -> tuple[Plan, int] | None:
        """What to try before the finished plan, if this table may allow much cheaper runs."""
        return None

    def as_normal(self, theta: Theta, spread: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """A normal like it: the precision about its mean, and that mean's, unless it is 0.

        `spread` is the covariance of the groups' effects, as the chains found it.
        """
        return theta.precision, None

    def log_likelihood(self, plan: Plan, theta: Theta, rng: np.random.Generator) -> float:
        """The log of an unbiased estimate of f(y | theta), without `Family.log_constant`."""
        return plan.without_effects(theta)

    def ordinates(self, model: Model) -> list[Ordinate]:
        """The blocks of theta, in the order in which Basu and Chib's reduced runs hold them."""
        variances = [covariance_ordinate] * self.has_effects + [
            noise_ordinate
        ] * model.family.n_free
        return [*self.own_ordinates(), *variances, coefficient_ordinate]

    def own_ordinates(self) -> list[Ordinate]:
        """The blocks for its entries of theta."""
        return []

    # Results

    def mean_effect(self, draws: Draws, rng: np.random.Generator) -> np.ndarray:
        """The mean of G, as (chain, draw, term)."""
        return np.zeros(draws.occupied_sum.shape)

    def effect_covariance(self, draws: Draws) -> np.ndarray:
        """The draws of the matrix that `effect_prior` is on."""
        return draws.covariance

    def report(self, draws: Draws) -> dict[str, np.ndarray]:
        """Its entries of `posterior_`."""
        return {}

    def stand_ins(self, draws: Draws) -> list[tuple[str, np.ndarray]]:
        """Named (chain, draw) arrays to check for convergence, in place of `unidentified`."""
        return []

    def warning(self, model: Model, units: Units, draws: Draws, names: list[str]) -> str:
        """A warning if this distribution makes the fit misleading; else empty."""
        return ""

    def population(self, draws: Draws, **fields: np.ndarray) -> Population:
        return self.draws_of_g(
            df=self.df,
            discount=self.urn.discount if self.urn else 0.0,
            values=_draws_last(draws.values),
            labels=draws.labels,
            root=np.linalg.cholesky(draws.at_snapshots(draws.covariance)),
            concentration=draws.at_snapshots(draws.concentration),
            **fields,
        )


def _draws_last(values: np.ndarray) -> np.ndarray:
    """A transposed copy, made a few draws at a time so that they stay in the cache."""
    out = np.empty(values.shape[::-1], values.dtype)
    for at in range(0, len(values), 64):
        out[..., at : at + 64] = values[at : at + 64].T
    return out


def family_steps(model: Model) -> list[Step]:
    return [update_family] if model.family.n_free else []
