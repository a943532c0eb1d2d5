"""Let the family update its own parameters."""

from __future__ import annotations

import numpy as np

from skdirichlet._numerics.stream import stream_of
from skdirichlet.regression._inference.mcmc.covariance import draw_precision
from skdirichlet.regression._inference.mcmc.state import State
from skdirichlet.regression._model.covariance import CovariancePrior
from skdirichlet.regression._model.families import Family
from skdirichlet.regression._model.model import Model


def parameter_gain(family: Family, old: np.ndarray, new: np.ndarray) -> float:
    """The change in the likelihood's constant, and in the log prior on the free scale."""
    if new is old:
        return 0.0
    before, after = family.log_prior(family.to_free(np.array([old, new])))
    return family.log_constant(new) - family.log_constant(old) + after - before


class _Chain:
    """The `Chain` that a family is given."""

    def __init__(self, model: Model, state: State, rng: np.random.Generator) -> None:
        self._model, self._state, self._rng = model, state, rng
        self.rows, self.parameters, self.loglik = model.rows, state.parameters, state.cache.loglik
        self.step_size = state.tuning.family_step

    def eta(self) -> np.ndarray:
        return self._state.eta(self._model)

    def evaluate_trial(self, parameters: np.ndarray, shift: float = 0.0) -> float:
        model, state = self._model, self._state
        coef, gain = (
            state.point.coef.copy(),
            parameter_gain(model.family, self.parameters, parameters),
        )
        if shift:
            coef[0] += shift
            gain += model.prior.log_coef(coef) - model.prior.log_coef(state.point.coef)
        self._offer = coef, parameters
        return gain + state.evaluate_trial(model, coef, state.effects(), parameters)

    def draw_variance(
        self, prior: CovariancePrior, variance: float, squares: float, count: float
    ) -> float:
        precision, stack = np.full((1, 1), 1 / variance), np.full((4, 1, 1), squares)
        draw_precision(prior, 1.0, count, stack, precision, stream_of(self._rng))
        return 1 / precision[0, 0]

    def accept(self) -> None:
        self._state.point.coef[:], self.parameters[:] = self._offer
        self._state.keep_trial()


def update_family(model: Model, state: State, rng: np.random.Generator) -> None:
    """`Family.update`. It must follow a step that fills the cache."""
    state.tuning.family_acceptance = model.family.update(_Chain(model, state, rng), rng)
