"""The steps that update the partition of the groups."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import lapack

from skdirichlet._numerics.compile import lean_kernel
from skdirichlet._numerics.stream import stream_of
from skdirichlet.regression._inference.mcmc.random_walk import random_walk_atoms
from skdirichlet.regression._inference.mcmc.restaurant import Seating, reseat
from skdirichlet.regression._inference.mcmc.split_merge import split_merge
from skdirichlet.regression._inference.mcmc.state import State
from skdirichlet.regression._likelihood.quadratic import Sites, sites_at
from skdirichlet.regression._likelihood.tables import Guide, LoglikTables, no_tables
from skdirichlet.regression._model.model import Model


def seating_of(
    model: Model,
    state: State,
    rng: np.random.Generator,
    sites: Sites | None = None,
    tables: LoglikTables | None = None,
) -> Seating:
    """What the partition kernels work on. By default, the state's guide at its coefficients."""
    likelihood, precision = state.likelihood(model), state.point.precision
    sites = sites or sites_at(state.surrogate, state.point.coef, likelihood.scale)
    guide = Guide(*sites, *(tables or state.tables), tuple(range(model.n_terms)))
    pivots = lapack.dgetrf(precision)[0].diagonal().tolist()  # np.linalg.det is slow to start
    peak = math.sqrt(max(abs(math.prod(pivots)), 1e-300))
    urn = state.opening, model.law.urn.discount, peak
    return Seating(
        model.rows, likelihood, guide, state.point, state.cache, state.scratch, *urn, stream_of(rng)
    )


@lean_kernel
def move_groups(seating: Seating, n_split_merge: int, reseats: bool, walks: bool) -> None:
    """The moves share one entry, since unpacking a `Seating` costs as much as a small move."""
    split_merge(seating, n_split_merge)
    if reseats:
        reseat(seating)
    if walks and len(seating.guide.table):
        random_walk_atoms(seating)


def move_on_sites(
    model: Model, state: State, sites: Sites, n_split_merge: int, rng: np.random.Generator
) -> None:
    """The default moves, where `sites` are the whole likelihood of the groups' values."""
    seating = seating_of(model, state, rng, sites, no_tables(model.n_groups))
    exact = seating._replace(likelihood=seating.likelihood._replace(exact=True))
    move_groups(exact, n_split_merge, True, False)


def restaurant(model: Model, state: State, rng: np.random.Generator) -> None:
    """Reseat each group in turn."""
    move_groups(seating_of(model, state, rng), 0, True, False)


def restaurant_with_split_merge(model: Model, state: State, rng: np.random.Generator) -> None:
    """Split and merge clusters, reseat each group in turn, and let loosely held values walk."""
    move_groups(seating_of(model, state, rng), state.tuning.n_split_merge, True, True)
