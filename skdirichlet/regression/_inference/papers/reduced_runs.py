"""Chains that hold part of theta at its point, and the mean of a density over them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from skdirichlet._core.particles import Estimate, log_mean, pool
from skdirichlet._core.runner import Run, Sampler, run_chains
from skdirichlet.regression._inference.mcmc.sampler import RegressionSampler
from skdirichlet.regression._inference.mcmc.state import Step
from skdirichlet.regression._inference.papers.scale_mixture import ScaleMixtureSampler
from skdirichlet.regression._model.model import Model
from skdirichlet.regression._model.parameters import Theta
from skdirichlet.regression._model.units import Units
from skdirichlet.regression._posterior.draws import Draws

_N_BATCHES = 24

Measure = Callable[[Any, np.random.Generator], np.ndarray]  # of a state


class Block(NamedTuple):
    """Some of theta: its point in the user's units, and log densities there in the model's."""

    point: dict[str, Any]
    log_prior: float
    log_posterior: Estimate  # given the earlier blocks
    log_jacobian: float = 0.0  # of the map to the user's units


@dataclass
class Reduction:
    """What is held so far. Each block reads its ordinate, and then adds itself to that."""

    model: Model  # with the concentration and the smoothness fixed, once they are held
    units: Units
    draws: Draws  # of the full run
    run: Run
    seed: np.random.SeedSequence
    sampler_of: Callable[[Model], RegressionSampler | ScaleMixtureSampler]  # the default one
    theta: Theta = field(init=False)

    def __post_init__(self) -> None:
        draws = self.draws  # what the model fixes is the same in every draw
        self.theta = Theta(
            coef=draws.coef.mean(axis=(0, 1)),
            precision=np.empty((0, 0)),
            parameters=draws.parameters[0, 0].copy(),
            concentration=float(draws.concentration[0, 0]),
            log_odds=float(draws.log_odds[0, 0]),
        )

    def free_run(self, measure: Measure) -> np.ndarray:
        """(chain, draw, entry): `measure` along the default sampler of the present model."""
        return self._trace(_Measured(self.sampler_of(self.model), measure, None))

    def held_run(self, model: Model, measure: Measure, *more: Step) -> np.ndarray:
        """The same with the covariance and the family's parameters held, but for `more` steps."""
        sampler = self.sampler_of(model)
        assert isinstance(sampler, RegressionSampler)
        sampler = replace(sampler, steps=(*sampler.steps_at_fixed_variances(), *more))
        return self._trace(_Measured(sampler, measure, self.theta))

    def _trace(self, sampler: Sampler) -> np.ndarray:
        return run_chains(sampler, self.run, self.seed.spawn(1)[0], 0).trace


Ordinate = Callable[[Reduction], Block]


@dataclass(frozen=True)
class _Measured:
    """A sampler that records `measure` and nothing else."""

    inner: Any
    measure: Measure
    held: Theta | None

    def start(self, chain: int, rng: np.random.Generator) -> Any:
        state = self.inner.start(chain, rng)
        if self.held is not None:
            state.point.precision[:] = self.held.precision
            state.parameters[:] = self.held.parameters
            state.refresh(self.inner.model)
        return state

    def sweep(self, state: Any, rng: np.random.Generator) -> None:
        self.inner.sweep(state, rng)

    def adapt(self, state: Any, done: int, n_warmup: int) -> None:
        self.inner.adapt(state, done, n_warmup)

    def trace(self, state: Any, rng: np.random.Generator) -> np.ndarray:
        return self.measure(state, rng)

    def snapshot(self, state: Any, rng: np.random.Generator) -> None:
        return None


def chain_mean(logs: np.ndarray) -> Estimate:
    """The log of the mean of exp(logs), for a (chain, draw) array, and its error.

    The error comes from the effective sample size. That cannot see weight which the run missed, so
    it is never put below what `pool` gives for the means of a few long batches.
    """
    from arviz_stats.base import array_stats

    value = log_mean(logs)
    if logs.shape[1] < 8 or not math.isfinite(value):
        return Estimate(value, math.inf)
    if np.ptp(logs) < 1e-7:  # the same density at every draw, but for rounding
        return Estimate(value, 0.0)
    se = array_stats.mcse(np.exp(logs - value), chain_axis=0, draw_axis=1, method="mean")
    batches = np.array_split(logs.ravel(), min(_N_BATCHES, logs.size))
    return Estimate(value, max(float(se), pool(np.array([log_mean(b) for b in batches])).se))
