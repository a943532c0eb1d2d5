"""Mixture effects: a Dirichlet process mixture of normals."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import numpy as np
from scipy import special

from skdirichlet._numerics.even_points import even_points
from skdirichlet.priors import Beta
from skdirichlet.regression._evidence import mixture as smooth
from skdirichlet.regression._evidence.budget import Budget
from skdirichlet.regression._evidence.importance import Estimator
from skdirichlet.regression._evidence.plan import Plan
from skdirichlet.regression._inference.mcmc import variances, warmup
from skdirichlet.regression._inference.mcmc.mixture import partition, position
from skdirichlet.regression._inference.mcmc.mixture import variances as shares
from skdirichlet.regression._inference.mcmc.mixture.births import births_and_deaths
from skdirichlet.regression._inference.mcmc.mixture.shape import shape_step
from skdirichlet.regression._inference.mcmc.records import Draws, Snapshot
from skdirichlet.regression._inference.mcmc.special import (
    Sometimes,
    choose_sweep,
    may_be_strong,
    sweep_for,
)
from skdirichlet.regression._inference.mcmc.state import Intercepts, State, Step
from skdirichlet.regression._inference.mcmc.strong_groups import quadratic_proposal_step
from skdirichlet.regression._inference.mcmc.weak_groups.step import (
    REASSIGNMENTS,
    redraw_distribution,
)
from skdirichlet.regression._inference.papers.known_ordinates import smoothness_ordinate
from skdirichlet.regression._inference.papers.reduced_runs import Ordinate
from skdirichlet.regression._inference.papers.schemes import Scheme
from skdirichlet.regression._laws.base import LawSettings, family_steps
from skdirichlet.regression._laws.dirichlet import Dirichlet
from skdirichlet.regression._likelihood.quadratic import expand
from skdirichlet.regression._likelihood.tables import WELL_OBSERVED, tabulate_logliks
from skdirichlet.regression._model.model import Model
from skdirichlet.regression._model.rows import Rows
from skdirichlet.regression._model.units import Units
from skdirichlet.regression._posterior.population import Population
from skdirichlet.regression._posterior.urn_population import UrnPopulation

_FEWEST_SNAPSHOTS = 400
_N_HALVINGS = 22
_MANY_GROUPS, _FEW_ROWS = 150, 12
_FEWEST_FOR_BIRTHS = 1000  # groups. With fewer, reassignment moves the cluster count as well
_FEWEST_RUNS, _FEW_PARTICLES = 200, 64
_EDGE = 1e-9  # a smoothness fixed at 0 or 1 is held this far inside
_FIRST_LOG_ODDS = (-1.0, 1.0, -2.0, 0.0)  # by chain


@dataclass(frozen=True)
class MixturePopulation(UrnPopulation):
    """`values` are whole effects. G is for the centres, and `root` for their base measure."""

    centres: np.ndarray  # (cluster, term, draw), padded
    log_odds: np.ndarray

    def atoms(self, draw: int | slice) -> np.ndarray:
        assert self.labels is not None
        if isinstance(draw, slice):
            return np.take_along_axis(self.centres, self.labels.T[:, None], axis=0)
        return self.centres[self.labels[draw], :, draw]

    def within_root(self, draw: int) -> np.ndarray:
        return self.root[draw] * math.exp(self.log_odds[draw] / 2)

    def unseen(self, count: int, rng: np.random.Generator) -> np.ndarray:
        every = np.arange(self.values.shape[2])
        # Even in the deviation too, and unrelated to the centre's stratum.
        u = even_points(np.arange(count)[:, None], every * math.sqrt(2) % 1.0)
        own = self.from_base(every, u, rng) * np.exp(self.log_odds / 2)[:, None]
        return super().unseen(count, rng) + own.transpose(0, 2, 1).astype(np.float32, order="C")

    def at(self, picks: np.ndarray) -> Self:
        centres = self.centres.take(picks, axis=-1)
        return replace(super().at(picks), centres=centres, log_odds=self.log_odds[picks])

    def medians(self, rng: np.random.Generator) -> np.ndarray:
        """By bisection of the mixture's distribution function."""
        atoms, weights = self.laws(rng)
        sd = np.linalg.norm(self.root, axis=2) * np.exp(self.log_odds / 2)[:, None]
        low, high = atoms.min(axis=1).astype(float), atoms.max(axis=1).astype(float)
        for _ in range(_N_HALVINGS):
            middle = (low + high) / 2
            below = special.ndtr((middle[:, None] - atoms) / sd[:, None])
            is_past = np.einsum("ska,sk->sa", below, weights) > 0.5
            low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
        return np.ascontiguousarray((low + high).T / 2, np.float32)

    def spanning(self, count: int, rng: np.random.Generator) -> np.ndarray:
        own = Population.spanning(self, count, rng) * np.exp(self.log_odds / 2).astype(np.float32)
        return super().spanning(count, rng) + own[rng.permutation(count)]

    def new_units(self, draw: int, count: int, rng: np.random.Generator) -> np.ndarray:
        centres = super().new_units(draw, count, rng)
        return centres + rng.standard_normal(centres.shape) @ self.within_root(draw).T


@dataclass(frozen=True, kw_only=True)
class Mixture(Dirichlet):
    """b = centre + Normal(0, s D), where centre ~ G ~ DP(concentration, Normal(0, (1 - s) D))."""

    smoothness: Beta | float = Beta(1, 1)

    name = "mixture"
    ties_groups = False
    draws_of_g = MixturePopulation
    # Near s = 1 the data say nothing of the centres, and these mix as their prior does.
    unidentified = (
        "smoothness",
        "concentration",
        "n_clusters",
        "effect_variance",
        "effect_covariance",
    )

    @classmethod
    def choices(cls, family: str) -> dict[str, list[str]]:
        return {name: values[:1] for name, values in super().choices(family).items()}

    @classmethod
    def build(cls, rows: Rows, settings: LawSettings) -> Self:
        given = Beta(1, 1) if settings.smoothness is None else settings.smoothness
        if isinstance(given, Real) and not isinstance(given, bool) and 0 <= float(given) <= 1:
            given = float(given)
        elif not isinstance(given, Beta):
            raise ValueError(
                "`smoothness` must be a number between 0 and 1, a skdirichlet.priors.Beta or None; "
                f"got {given!r}."
            )
        return replace(super().build(rows, settings), smoothness=given)

    def priors(self) -> dict[str, Any]:
        return super().priors() | {"smoothness": self.smoothness}

    @property
    def shapes(self) -> tuple[float, float] | None:
        return (self.smoothness.a, self.smoothness.b) if isinstance(self.smoothness, Beta) else None

    def _log_odds(self, chain: int = 0) -> float:
        """The fixed value, or where a chain starts."""
        if isinstance(self.smoothness, Beta):
            return _FIRST_LOG_ODDS[chain % len(_FIRST_LOG_ODDS)]
        return float(special.logit(np.clip(self.smoothness, _EDGE, 1 - _EDGE)))

    def steps(self, model: Model, scheme: Scheme) -> list[Step]:
        steps: list[Step]
        births: list[Step] = [births_and_deaths] * (model.n_groups >= _FEWEST_FOR_BIRTHS)
        if model.family.is_gaussian:
            steps = [partition.collapsed_partition, *births, shape_step]
            if model.family.n_free and model.rows.weight.sum() < 3 * model.n_groups:
                steps.append(shares.trade_noise)
            steps.append(position.conjugate_position)
        else:
            steps = [
                partition.interwoven_partition,
                shape_step,
                position.hamiltonian_position,
            ]
            # Many weakly informative groups: their effects pin the distribution's shape, and it
            # pins them.
            if _MANY_GROUPS <= model.n_groups > model.rows.weight.sum() / _FEW_ROWS:
                steps += steps[1:]
            steps[1:1] = births
        always = [*family_steps(model), shares.draw_covariances]
        rescalings: list[Step] = []
        if not model.family.is_gaussian or model.n_terms > 1:  # other steps do much of its work
            rescalings.append(Sometimes(0.3, variances.rescale_effects))
        if self.shapes and not model.family.is_gaussian:
            rescalings.append(shares.rescale_deviations)
        usual = steps + always + rescalings + variances.rescaling_steps(model)
        reassign = Sometimes(REASSIGNMENTS, partition.reassign_centres)
        weak: list[Step] = [redraw_distribution, reassign, position.carry_deviations, *always]
        weak += variances.rescaling_steps(model, variances.LONE_ROWS)
        strong: list[Step] = [
            partition.interwoven_partition,
            *(Sometimes(0.3, s) for s in births),
            shape_step,
            quadratic_proposal_step,
            *always,
            *(Sometimes(0.05, s) for s in rescalings),
        ]
        return sweep_for(model, usual, weak, strong)

    def steps_at_fixed_variances(self, model: Model) -> list[Step]:
        if model.family.is_gaussian:
            return [partition.collapsed_partition, position.conjugate_position]
        return [partition.interwoven_partition, position.hamiltonian_position]

    def settle(
        self,
        model: Model,
        state: State,
        reference: np.ndarray,
        chain: int,
        rng: np.random.Generator,
    ) -> None:
        state.log_odds = self._log_odds(chain)
        state.point.precision[:] /= state.centres_share()
        position.assign_centres(model, state, chain, rng)
        warmup.refit(model, state, expand(model, reference, state.parameters))
        position.conjugate_position(model, state, rng)

    def refit(self, model: Model, state: State, expansion: np.ndarray) -> None:
        state.tables = tabulate_logliks(model, state.quadratic, expansion, state.parameters)
        state.tuning.information = float(np.median(state.quadratic.information[:, 0, 0]))
        choose_sweep(model, state, expansion)
        warmup.overshoot_if(state.tuning, state.tuning.low_rank is not None)

    def intercepts(self, state: State) -> Intercepts:
        return Intercepts.under(
            state.deviations, state.within_precision(), np.ones(state.deviations.shape[1])
        )

    def snapshot(self, state: State) -> Snapshot:
        centres = state.point.atoms[:, : state.n_clusters].astype(np.float32)
        return super().snapshot(state)._replace(centres=centres)

    def pack(self, draws: Draws) -> list[np.ndarray]:
        return super().pack(draws) + ([draws.log_odds] if self.shapes else [])

    def unpack(self, entries: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        fields, log_prior = super().unpack(entries)
        if self.shapes is None:
            return fields | {"log_odds": np.full(len(entries), self._log_odds())}, log_prior
        (a, b), t = self.shapes, entries[:, -1]
        log_prior += (a + b) * special.log_expit(t) - b * t - special.betaln(a, b)
        return fields | {"log_odds": t.clip(-shares.MOST_LOG_ODDS, shares.MOST_LOG_ODDS)}, log_prior

    def allot(self, plan: Plan, draws: Draws, budget: Budget) -> tuple[Plan, int]:
        information = plan.quadratic.information[:, 0, 0]
        is_strong = may_be_strong(plan.model) and bool(np.median(information) > WELL_OBSERVED)
        plan = replace(plan.for_clusters(draws, information), trusts_quadratic=is_strong)
        variance = draws.covariance[..., 0, 0]
        own = np.median(variance * np.exp(draws.log_odds))
        grid = plan.grid_size(11 * math.sqrt(np.median(variance)), smooth.centre_spacing(plan, own))
        plan, n_runs = budget.for_particles(plan, float(draws.n_clusters.mean()), grid)
        return plan, max(n_runs // 2, min(n_runs, _FEWEST_RUNS))  # they vary less than with ties

    def quick_plan(self, plan: Plan, draws: Draws) -> tuple[Plan, int] | None:
        """Where the clusters overlap, strongly informative groups need few particles."""
        if not (plan.trusts_quadratic and plan.n_particles > 2 * _FEW_PARTICLES):
            return super().quick_plan(plan, draws)
        return replace(plan, n_particles=_FEW_PARTICLES), max(draws.n_clusters.size // 60, 32)

    def importance_sampler(self, plan: Plan) -> Estimator:
        return smooth.log_likelihood

    def own_ordinates(self) -> list[Ordinate]:
        return super().own_ordinates() + ([smoothness_ordinate] if self.shapes else [])

    def effect_covariance(self, draws: Draws) -> np.ndarray:
        return draws.covariance * (1 + np.exp(draws.log_odds))[..., None, None]

    def report(self, draws: Draws) -> dict[str, np.ndarray]:
        smoothness = special.expit(draws.log_odds)
        if self.shapes is None:
            smoothness[:] = self.smoothness
        return {"smoothness": smoothness} | super().report(draws)

    def stand_ins(self, draws: Draws) -> list[tuple[str, np.ndarray]]:
        """The spread and shape of the groups' effects, which the data do identify."""
        centred = draws.values - draws.values.mean(axis=2, keepdims=True)
        sd = np.sqrt(np.mean(centred**2, axis=2))
        standard = centred[:, 0] / np.maximum(sd[:, :1], 1e-30)
        squares = standard * standard
        shape = {
            "skewness": (squares * standard).mean(axis=1),
            "kurtosis": (squares**2).mean(axis=1),
        }
        named = [("sd", term) for term in sd.T] + list(shape.items()) * (centred.shape[2] > 3)
        # With thousands of groups few draws of the effects are kept, too few to judge by.
        enough = len(sd) >= min(draws.n_clusters.size, _FEWEST_SNAPSHOTS)
        chains = len(draws.coef)
        return [(f"the effects' {name}", each.reshape(chains, -1)) for name, each in named] * enough

    def warning(self, model: Model, units: Units, draws: Draws, names: list[str]) -> str:
        return ""

    def population(self, draws: Draws, **fields: np.ndarray) -> Population:
        log_odds = draws.at_snapshots(draws.log_odds)
        return super().population(draws, centres=draws.centres, log_odds=log_odds)
