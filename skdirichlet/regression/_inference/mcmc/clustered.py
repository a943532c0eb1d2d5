"""The sweeps for effects with a partition: a Dirichlet process, or its mixture of normals."""

from __future__ import annotations

import numpy as np

from skdirichlet.regression._inference.mcmc import variances, warmup
from skdirichlet.regression._inference.mcmc.conjugate import conjugate_step
from skdirichlet.regression._inference.mcmc.hamiltonian import hamiltonian_step
from skdirichlet.regression._inference.mcmc.joint_partition import (
    joint_partition_move,
    pinning,
    plan_joint_moves,
)
from skdirichlet.regression._inference.mcmc.mixture import partition, position
from skdirichlet.regression._inference.mcmc.mixture import variances as shares
from skdirichlet.regression._inference.mcmc.mixture.births import births_and_deaths
from skdirichlet.regression._inference.mcmc.mixture.shape import shape_step
from skdirichlet.regression._inference.mcmc.partition import restaurant, restaurant_with_split_merge
from skdirichlet.regression._inference.mcmc.records import Snapshot
from skdirichlet.regression._inference.mcmc.sampler import RegressionSampler
from skdirichlet.regression._inference.mcmc.special import Sometimes
from skdirichlet.regression._inference.mcmc.state import NormalValues, State, Step
from skdirichlet.regression._inference.mcmc.strong_groups import quadratic_proposal_step
from skdirichlet.regression._inference.mcmc.weak_groups.scale import rescale_distribution
from skdirichlet.regression._inference.mcmc.weak_groups.step import redraw_distribution
from skdirichlet.regression._likelihood.quadratic import expand, is_exact
from skdirichlet.regression._likelihood.tables import tabulate_logliks
from skdirichlet.regression._model.model import Model

# The chances of the usual moves, in a sweep that redraws all of G.
_REASSIGNMENTS = 0.2  # only the light clusters need them
_RIDGE_MOVES = 0.5  # each needs two lattices, where a redraw needs one
_RESCUES = 0.03  # for a G too far out for the low-rank approximation
# Where the partition holds a coefficient back by this variance ratio, trajectories go well past the
# conditional mean. Elsewhere that would only slow the mixing of the tails.
_HELD = 2.0
_FIRST_LOG_ODDS = (-1.0, 1.0, -2.0, 0.0)  # by chain: spread out, so that R-hat means something
_RESCALE = Sometimes(0.3, variances.rescale_effects)  # the partition's moves do much of its work


def _weak_rescaling(sampler: RegressionSampler) -> list[Step]:
    is_ridge = sampler.moves.lone_rows and sampler.model.family.is_categorical
    return [Sometimes(_RIDGE_MOVES, rescale_distribution)] * is_ridge + sampler._rescale_eta(False)


class DirichletSampler(RegressionSampler):
    def usual_steps(self) -> list[Step]:
        moves = self.moves
        steps = [moves.concentration_step] if moves.concentration_step else []
        steps += [moves.partition_step, moves.parameter_step, *[joint_partition_move] * moves.joint]
        steps += [*self._family(), variances.draw_covariance, _RESCALE]
        return steps + self._rescale_eta(moves.few_rows)

    def special_steps(self) -> list[Step]:
        steps: list[Step] = [
            redraw_distribution,
            Sometimes(_REASSIGNMENTS, restaurant),
            hamiltonian_step,
            *self._family(),
            variances.draw_covariance,
            Sometimes(_RESCUES, restaurant_with_split_merge),
        ]
        return steps + _weak_rescaling(self) if self.moves.special else []

    def steps_at_fixed_variances(self) -> list[Step]:
        return [restaurant_with_split_merge, hamiltonian_step, joint_partition_move]

    def settle(self, state: State, eta: np.ndarray, chain: int, rng: np.random.Generator) -> None:
        warmup.assign_afresh(self.model, state, chain, rng)
        self.refit(state, expand(self.model, eta, state.parameters))
        conjugate_step(self.model, state, rng)

    def tune(self, state: State, expansion: np.ndarray) -> None:
        state.tables = tabulate_logliks(self.model, state.quadratic, expansion, state.parameters)
        directions, ratios = pinning(self.model, state)
        if self.moves.joint:
            state.tuning.joint = plan_joint_moves(self.model, state, directions, ratios)
        warmup.overshoot_if(state.tuning, bool((ratios > _HELD).any()))
        super().tune(state, expansion)


def _weak_groups_step(model: Model, state: State, rng: np.random.Generator) -> None:
    """Effects that a redraw of G holds need a trajectory of their own, and the two take turns."""
    assert state.tuning.low_rank is not None
    if state.tuning.low_rank.holds_some and rng.random() < 0.5:
        position.hamiltonian_position(model, state, rng)
        return
    redraw_distribution(model, state, rng)
    if rng.random() < _REASSIGNMENTS:
        partition.reassign_centres(model, state, rng)
    if not state.tuning.low_rank.holds_some:
        position.carry_deviations(model, state, rng)


class MixtureSampler(RegressionSampler):
    def usual_steps(self) -> list[Step]:
        model, moves = self.model, self.moves
        births: list[Step] = [births_and_deaths] * moves.births
        if is_exact(model):
            steps = [partition.collapsed_partition, *births, shape_step]
            steps += [shares.trade_noise] * (model.family.n_free > 0 and moves.few_rows)
            steps += [position.conjugate_position]
        else:
            steps = [partition.interwoven_partition, *births]
            steps += [shape_step, position.hamiltonian_position] * (1 + moves.repeats_shape)
        return steps + self._always() + self._non_centred() + self._rescale_eta(moves.few_rows)

    def special_steps(self) -> list[Step]:
        if self.moves.special == "weak":
            return [_weak_groups_step, *self._always(), *_weak_rescaling(self)]
        steps: list[Step] = [
            partition.interwoven_partition,
            *[Sometimes(0.3, births_and_deaths)] * self.moves.births,
            shape_step,
            quadratic_proposal_step,
            *self._always(),
            *(Sometimes(0.05, step) for step in self._non_centred()),  # each reads every row
        ]
        return steps if self.moves.special else []

    def _always(self) -> list[Step]:
        return [*self._family(), shares.draw_covariances]

    def _non_centred(self) -> list[Step]:
        model, steps = self.model, list[Step]([_RESCALE])
        if model.effects.shapes and not is_exact(model):
            steps.append(shares.rescale_deviations)
        return steps

    def steps_at_fixed_variances(self) -> list[Step]:
        if is_exact(self.model):
            return [partition.collapsed_partition, position.conjugate_position]
        return [partition.interwoven_partition, position.hamiltonian_position]

    def settle(self, state: State, eta: np.ndarray, chain: int, rng: np.random.Generator) -> None:
        model, first = self.model, _FIRST_LOG_ODDS[chain % len(_FIRST_LOG_ODDS)]
        state.log_odds = first if model.effects.shapes else model.effects.fixed_log_odds
        state.point.precision[:] /= state.centres_share()
        position.assign_centres(model, state, chain, rng)
        self.refit(state, expand(model, eta, state.parameters))
        position.conjugate_position(model, state, rng)

    def tune(self, state: State, expansion: np.ndarray) -> None:
        state.tables = tabulate_logliks(self.model, state.quadratic, expansion, state.parameters)
        state.tuning.information = float(np.median(state.quadratic.information[:, 0, 0]))
        super().tune(state, expansion)
        low_rank = state.tuning.low_rank
        warmup.overshoot_if(state.tuning, bool(low_rank and not low_rank.holds_some))

    def normal_values(self, state: State, term: int) -> NormalValues:
        weights = np.ones(self.model.n_groups)
        return NormalValues.under(state.deviations, state.within_precision(), weights, term)

    def snapshot(self, state: State, rng: np.random.Generator) -> Snapshot:
        centres = state.point.atoms[:, : state.n_clusters].astype(np.float32)
        return super().snapshot(state, rng)._replace(centres=centres)
