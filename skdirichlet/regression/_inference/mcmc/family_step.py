"""Let the family update its own parameters."""

from __future__ import annotations

import numpy as np

from skdirichlet.regression._inference.mcmc.state import State
from skdirichlet.regression._model.families import Family
from skdirichlet.regression._model.model import Model


def parameter_gain(family: Family, old: np.ndarray, new: np.ndarray) -> float:
    """The change in the likelihood's constant, and in the log prior of the parameters' logs."""
    if new is old:
        return 0.0
    before, after = family.log_prior(np.log([old, new]))
    return family.log_constant(new) - family.log_constant(old) + after - before


class _Chain:
    """The `Chain` that a family is given."""

    def __init__(self, model: Model, state: State) -> None:
        self._model, self._state = model, state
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

    def accept(self) -> None:
        self._state.point.coef[:], self.parameters[:] = self._offer
        self._state.keep_trial()


def update_family(model: Model, state: State, rng: np.random.Generator) -> None:
    """`Family.update`. It must follow a step that fills the cache."""
    state.tuning.family_acceptance = model.family.update(_Chain(model, state), rng)
