"""The sweep of a mixed regression, a short list of named steps, for effects with no partition."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from skdirichlet._numerics.stream import stream_of
from skdirichlet.regression._inference.mcmc import variances, warmup
from skdirichlet.regression._inference.mcmc.conjugate import conjugate_step
from skdirichlet.regression._inference.mcmc.family_step import update_family
from skdirichlet.regression._inference.mcmc.hamiltonian import hamiltonian_step
from skdirichlet.regression._inference.mcmc.partition import restaurant_with_split_merge
from skdirichlet.regression._inference.mcmc.records import Snapshot, snapshot_of, trace_of
from skdirichlet.regression._inference.mcmc.special import Either, choose_sweep
from skdirichlet.regression._inference.mcmc.state import NormalValues, State, Step
from skdirichlet.regression._inference.mcmc.strong_groups import quadratic_proposal_step
from skdirichlet.regression._likelihood.quadratic import Working, summarise
from skdirichlet.regression._model.model import Model


class Moves(NamedTuple):
    """What goes into a sweep. `routes` chooses, and a sampler reads what it has a use for."""

    parameter_step: Step = hamiltonian_step
    partition_step: Step = restaurant_with_split_merge
    concentration_step: Step | None = None  # None leaves it integrated out
    special: str = ""  # the sweep for the warm-up to try: for "weak" or "strong" groups
    joint: bool = False  # `joint_partition_move`
    births: bool = False
    repeats_shape: bool = False
    few_rows: bool = False  # a group's rows fix little but the ratios within eta
    lone_rows: bool = False  # and most groups have one


@dataclass(frozen=True)
class RegressionSampler:
    """With no effects. Each distribution of the effects has a subclass."""

    model: Model
    moves: Moves
    steps: tuple[Step, ...] = ()

    @classmethod
    def build(cls, model: Model, moves: Moves) -> Self:
        sampler = cls(model, moves)
        usual, special = tuple(sampler.usual_steps()), sampler.special_steps()
        return replace(sampler, steps=(Either(tuple(special), usual),) if special else usual)

    # What a subclass says

    def usual_steps(self) -> list[Step]:
        """One sweep."""
        rescale = self._rescale_eta(self.moves.few_rows)
        return [self.moves.parameter_step, *self._family(), *self.covariance_steps(), *rescale]

    def special_steps(self) -> list[Step]:
        """The sweep that `Moves.special` names, if any."""
        return []

    def covariance_steps(self) -> list[Step]:
        return []

    def steps_at_fixed_variances(self) -> list[Step]:
        """A sweep that moves all but the covariance, the smoothness and the family's parameters."""
        return [hamiltonian_step]

    def settle(self, state: State, eta: np.ndarray, chain: int, rng: np.random.Generator) -> None:
        """Make a first state from a rough fit of normal effects, which has this eta."""
        conjugate_step(self.model, state, rng)

    def tune(self, state: State, expansion: np.ndarray) -> None:
        """Shape the proposals anew, after the quadratic has been refitted to `expansion`."""
        if self.moves.special:
            choose_sweep(self.model, state, expansion, self.moves.special)

    def normal_values(self, state: State, term: int) -> NormalValues:
        """What a nested factor may trade with: by cluster if groups tie, and else by group."""
        return NormalValues.of(state.point, term)

    # The chain

    def start(self, chain: int, rng: np.random.Generator) -> State:
        state, eta = warmup.start(self.model, rng)
        self.settle(state, eta, chain, rng)
        return state

    def sweep(self, state: State, rng: np.random.Generator) -> None:
        for step in self.steps:
            step(self.model, state, rng)

    def adapt(self, state: State, done: int, n_warmup: int) -> None:
        if (
            expansion := warmup.adapt(self.model, state, done, n_warmup, self.moves.special)
        ) is not None:
            self.refit(state, expansion)

    def refit(self, state: State, expansion: np.ndarray) -> None:
        """Rebuild all that shapes the proposals, from an average of what `expand` gives."""
        if expansion.size:
            state.quadratic = summarise(self.model.rows, *expansion[:2])
            state.working = Working.of(expansion)
        self.tune(state, expansion)

    def trace(self, state: State, rng: np.random.Generator) -> np.ndarray:
        urn = self.model.effects.urn
        return trace_of(state.point, state, urn.discount if urn else np.nan, stream_of(rng))

    def snapshot(self, state: State, rng: np.random.Generator) -> Snapshot:
        return snapshot_of(state.effects(), state.point.labels if self.model.effects.urn else None)

    def _family(self) -> list[Step]:
        return [update_family] if self.model.family.n_free else []

    def _rescale_eta(self, is_loose: bool) -> list[Step]:
        family = self.model.family
        return (
            [variances.rescale_eta] if family.is_categorical and (is_loose or family.n_free) else []
        )


class NormalSampler(RegressionSampler):
    """To the kernels, normal effects are the partition in which every group is alone."""

    def covariance_steps(self) -> list[Step]:
        return [variances.draw_covariance, variances.rescale_effects]

    def special_steps(self) -> list[Step]:
        strong: list[Step] = [quadratic_proposal_step, *self._family(), *self.covariance_steps()]
        return strong if self.moves.special else []


class StudentSampler(RegressionSampler):
    """Normal effects whose precisions have gamma weights."""

    def covariance_steps(self) -> list[Step]:
        return [_draw_weights, variances.draw_covariance, variances.rescale_effects]

    def steps_at_fixed_variances(self) -> list[Step]:
        return [_draw_weights, hamiltonian_step]


def _draw_weights(model: Model, state: State, rng: np.random.Generator) -> None:
    """The Gibbs step for the weights of Student effects."""
    point, df = state.point, model.effects.df
    atoms = point.atoms[:, : model.n_groups]
    square = np.einsum("ak,ab,bk->k", atoms, point.precision, atoms)
    draws = rng.standard_gamma((df + model.n_terms) / 2, model.n_groups)
    point.precision_weights[: model.n_groups] = 2 * draws / (df + square)
