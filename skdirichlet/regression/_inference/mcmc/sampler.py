"""The sweep of a mixed regression: a short list of named steps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from skdirichlet._numerics.stream import stream_of
from skdirichlet.regression._inference.mcmc import warmup
from skdirichlet.regression._inference.mcmc.records import Snapshot
from skdirichlet.regression._inference.mcmc.state import State, Step
from skdirichlet.regression._model.model import Model


@dataclass(frozen=True)
class RegressionSampler:
    """Every scheme is this, with other steps."""

    model: Model
    steps: tuple[Step, ...]
    new_cluster: np.ndarray

    def start(self, chain: int, rng: np.random.Generator) -> State:
        return warmup.start(self.model, self.new_cluster, chain, rng)

    def sweep(self, state: State, rng: np.random.Generator) -> None:
        for step in self.steps:
            step(self.model, state, rng)

    def adapt(self, state: State, done: int, n_warmup: int) -> None:
        warmup.adapt(self.model, state, done, n_warmup)

    def trace(self, state: State, rng: np.random.Generator) -> np.ndarray:
        return self.model.effects.trace(state, stream_of(rng))

    def snapshot(self, state: State, rng: np.random.Generator) -> Snapshot:
        return self.model.effects.snapshot(state)
