"""Try a special sweep, for weakly or for strongly informative groups, in the warm-up.

The chain goes back to the usual sweep for good if too few of its proposals are accepted.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from skdirichlet.regression._inference.mcmc.state import State, Step
from skdirichlet.regression._likelihood.low_rank import draw_up
from skdirichlet.regression._model.model import Model

_INFORMATIVE = (
    1.0  # a typical group's information, times the variance that only its rows can narrow
)
_FIRST_SWEEPS = 15  # are the usual ones: the special proposals are poor far from the posterior
_FEWEST_JUDGED, _LEAST_ACCEPTANCE = 20, 0.25
_SETTLED = 240  # sweeps. Less is asked before then, in proportion, since the quadratic is rougher


@dataclass(frozen=True)
class Either:
    """A step that runs one of two lists."""

    special: tuple[Step, ...]
    usual: tuple[Step, ...]

    def __call__(self, model: Model, state: State, rng: np.random.Generator) -> None:
        for step in self.special if state.tuning.is_special else self.usual:
            step(model, state, rng)


@dataclass(frozen=True)
class Sometimes:
    """A step that runs another with some chance."""

    chance: float
    step: Step

    def __call__(self, model: Model, state: State, rng: np.random.Generator) -> None:
        if rng.random() < self.chance:
            self.step(model, state, rng)


def choose_sweep(model: Model, state: State, expansion: np.ndarray, special: str) -> None:
    """After the quadratic has been refitted to `expansion`."""
    tuning, information = state.tuning, state.quadratic.information[:, 0, 0]
    if tuning.is_special and tuning.n_proposed and not tuning.low_rank:
        tuning.step_size = 1.0  # it has been following the screened steps' acceptance
    tuning.is_special, tuning.low_rank = False, None
    least = _LEAST_ACCEPTANCE * min(tuning.n_adapted / _SETTLED, 1.0)
    has_failed = (
        tuning.n_proposed >= _FEWEST_JUDGED and tuning.n_accepted < least * tuning.n_proposed
    )
    if has_failed or tuning.n_adapted < _FIRST_SWEEPS:
        return
    tuning.n_proposed = tuning.n_accepted = 0
    if special == "weak":
        about = expansion[2], state.point.coef, state.parameters
        tuning.low_rank = draw_up(model, information, *about, state.within_sd())
        tuning.is_special = tuning.low_rank is not None
    elif special == "strong":
        precision = state.within_precision() if state.deviations.size else state.point.precision
        tuning.is_special = bool(np.median(information) > _INFORMATIVE * precision[0, 0])
