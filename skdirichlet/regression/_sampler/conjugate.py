"""Draw the coefficients and cluster values from the posterior of a weighted linear model."""

from __future__ import annotations

import numpy as np

from skdirichlet.regression._model.model import Model
from skdirichlet.regression._model.surrogate import Surrogate
from skdirichlet.regression._sampler.block_cholesky import draw_position
from skdirichlet.regression._sampler.state import State


def conjugate_step(
    model: Model, state: State, rng: np.random.Generator, linear: Surrogate | None = None
) -> None:
    """Draw from the normal posterior of a linear model: the state's surrogate, or `linear`."""
    noise = rng.standard_normal(model.n_coef + model.n_terms * state.n_clusters)
    scale = state.likelihood(model).scale
    state.move_to(model, draw_position(model, linear or state.surrogate, scale, state.point, noise))
