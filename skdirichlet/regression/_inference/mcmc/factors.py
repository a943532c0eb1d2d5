"""The sweep with additional grouping factors.

Each factor in turn is the grouping of a one-factor model, whose offset holds all the others. Its
step moves every coefficient together with its levels, which keeps the number of sweeps bounded for
crossed factors (Papaspiliopoulos, Roberts and Zanella 2020). Nested factors also trade effects
along directions that leave every eta as it is. A sweep's cost is linear in the rows and levels.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import lean_kernel
from skdirichlet.regression._inference.mcmc import variances, warmup
from skdirichlet.regression._inference.mcmc.hamiltonian import hamiltonian_step
from skdirichlet.regression._inference.mcmc.nesting import Nesting, trade_effects
from skdirichlet.regression._inference.mcmc.records import Snapshot
from skdirichlet.regression._inference.mcmc.sampler import Moves, NormalSampler, RegressionSampler
from skdirichlet.regression._inference.mcmc.state import State
from skdirichlet.regression._likelihood.quadratic import is_exact, net_of_offset
from skdirichlet.regression._model.effects import Normal
from skdirichlet.regression._model.factors import linked_sets
from skdirichlet.regression._model.model import Model
from skdirichlet.regression._model.rows import Rows

_STEPS = hamiltonian_step, variances.draw_covariance, variances.rescale_effects


class _Neighbour(NamedTuple):
    """Another block's effects, as the rows of this one meet them."""

    block: int
    codes: np.ndarray
    z: np.ndarray  # (term, row)


class _Block(NamedTuple):
    sampler: RegressionSampler  # of a one-factor model, with the rows sorted by that factor
    neighbours: list[_Neighbour]


@dataclass
class FactorState:
    """For each block, the main one first: its sampler with an offset of its own, and its state."""

    samplers: list[RegressionSampler]
    states: list[State]
    unoffset_linear: np.ndarray | None = None  # x'Wy, for a Gaussian family


@dataclass(frozen=True)
class FactorSampler:
    blocks: list[_Block]
    nestings: list[Nesting]

    @classmethod
    def around(cls, main: RegressionSampler) -> FactorSampler:
        """Add the additional factors of its model to a one-factor sampler."""
        model, rows = main.model, main.model.rows
        codes = [np.arange(model.n_groups).repeat(model.sizes), *(f.codes for f in model.factors)]
        designs = [rows.z, *(factor.z for factor in model.factors)]
        present = range(0 if model.n_terms else 1, len(codes))
        blocks = []
        for at, factor in enumerate([None, *model.factors]):
            order, sampler = np.argsort(codes[at], kind="stable"), main
            if factor is not None:
                starts = np.append(0, np.cumsum(np.bincount(factor.codes)))
                sorted_rows = Rows(
                    rows.y[order],
                    rows.weight[order],
                    rows.offset[order],
                    rows.x.take(order, axis=1),
                    factor.z.take(order, axis=1),
                    starts,
                )
                block = Model(sorted_rows, model.family, model.prior, Normal(), factor.prior)
                sampler = NormalSampler(block, Moves(), _STEPS)
            neighbours = [
                _Neighbour(
                    other, codes[other][order].astype(np.uint32), designs[other].take(order, axis=1)
                )
                for other in present
                if other != at
            ]
            blocks.append(_Block(sampler, neighbours))
        nestings = []
        for first, second in combinations(present, 2):
            count, sets = linked_sets([codes[first], codes[second]])
            for a, b in product(range(len(designs[first])), range(len(designs[second]))):
                if count > 1 and np.array_equal(designs[first][a], designs[second][b]):
                    nestings.append(Nesting((first, second), (a, b), count, sets))
        return cls(blocks, nestings)

    def with_own_offsets(self) -> list[RegressionSampler]:
        """The blocks' samplers, each with a copy of its offset for one chain to overwrite."""
        samplers = []
        for sampler, _ in self.blocks:
            rows = sampler.model.rows
            model = replace(sampler.model, rows=rows._replace(offset=rows.offset.copy()))
            samplers.append(replace(sampler, model=model))
        return samplers

    def start(self, chain: int, rng: np.random.Generator) -> FactorState:
        """Each factor fits what the ones before it left, and the main one comes last."""
        samplers = self.with_own_offsets()
        states = [warmup.blank_state(sampler.model) for sampler in samplers]
        whole = FactorState(samplers, states)
        if is_exact(samplers[0].model):
            whole.unoffset_linear = states[0].quadratic.coef_linear.copy()
        for at in reversed(range(len(states))):
            self._fill_offset(whole, at, [state.effects() for state in states])
            states[at] = samplers[at].start(chain, rng)
        for state in states[1:]:
            state.point = state.point._replace(coef=states[0].point.coef)
            state.parameters = states[0].parameters
        return whole

    def sweep(self, whole: FactorState, rng: np.random.Generator) -> None:
        effects = [state.effects() for state in whole.states]
        for at, (sampler, state) in enumerate(zip(whole.samplers, whole.states, strict=True)):
            self._fill_offset(whole, at, effects)
            self._follow_offset(whole, at, effects)
            sampler.sweep(state, rng)
            effects[at] = state.effects()
        for nesting in self.nestings:
            samplers = [whole.samplers[at] for at in nesting.blocks]
            trade_effects(nesting, samplers, [whole.states[at] for at in nesting.blocks], rng)

    def _fill_offset(self, whole: FactorState, at: int, effects: list[np.ndarray]) -> None:
        offset, (sampler, neighbours) = whole.samplers[at].model.rows.offset, self.blocks[at]
        offset[:] = sampler.model.rows.offset
        for other, codes, z in neighbours:
            _add_effects(effects[other], codes, z, offset)

    def _follow_offset(self, whole: FactorState, at: int, effects: list[np.ndarray]) -> None:
        """Bring up to date what the block's steps read before they evaluate anything."""
        model, state = whole.samplers[at].model, whole.states[at]
        if whole.unoffset_linear is not None:
            coef_linear = whole.unoffset_linear.copy()
            for other, _, _ in self.blocks[at].neighbours:
                coef_linear -= np.einsum(
                    "gaj,ag->j", whole.states[other].quadratic.cross, effects[other]
                )
            state.quadratic = net_of_offset(state.quadratic, model.rows, state.working, coef_linear)
        elif model.effects.urn is not None:
            state.quadratic = net_of_offset(state.quadratic, model.rows, state.working)
            state.refresh(model)

    def adapt(self, whole: FactorState, done: int, n_warmup: int) -> None:
        for sampler, state in zip(whole.samplers, whole.states, strict=True):
            sampler.adapt(state, done, n_warmup)

    def trace(self, whole: FactorState, rng: np.random.Generator) -> np.ndarray:
        main = whole.samplers[0].trace(whole.states[0], rng)
        main[0] = min(state.tuning.acceptance for state in whole.states)
        return np.concatenate(
            [main, *(state.point.precision.ravel() for state in whole.states[1:])]
        )

    def snapshot(self, whole: FactorState, rng: np.random.Generator) -> Snapshot:
        others = np.concatenate(
            [state.effects().ravel() for state in whole.states[1:]], dtype=np.float32
        )
        return whole.samplers[0].snapshot(whole.states[0], rng)._replace(others=others)


@lean_kernel
def _add_effects(effects: np.ndarray, codes: np.ndarray, z: np.ndarray, offset: np.ndarray) -> None:
    for a in range(len(z)):
        for i in range(len(offset)):
            offset[i] += effects[a, codes[i]] * z[a, i]
