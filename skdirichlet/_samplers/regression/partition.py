"""The steps that update the partition of the groups."""

from __future__ import annotations

import numpy as np

from skdirichlet._model.regression.model import Model
from skdirichlet._model.regression.surrogate import sites_at
from skdirichlet._samplers.regression.seating import reseat
from skdirichlet._samplers.regression.split_merge import split_merge
from skdirichlet._samplers.regression.state import State
from skdirichlet._stream import stream_of


def partition_arguments(model: Model, state: State) -> tuple:
    """What every partition kernel takes first."""
    assert model.urn is not None
    likelihood = state.likelihood(model)
    sites = sites_at(state.surrogate, state.point.coef, likelihood.scale)
    return (
        model.rows,
        likelihood,
        sites,
        state.point,
        state.cache,
        state.opening,
        model.urn.discount,
    )


def restaurant(model: Model, state: State, rng: np.random.Generator) -> None:
    """Reseat each group in turn."""
    reseat(*partition_arguments(model, state), stream_of(rng))


def restaurant_with_split_merge(model: Model, state: State, rng: np.random.Generator) -> None:
    """Split and merge clusters, then reseat each group in turn."""
    arguments, stream = partition_arguments(model, state), stream_of(rng)
    split_merge(*arguments, state.tuning.n_split_merge, stream)
    reseat(*arguments, stream)
