"""The steps that update the partition of the groups."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import lapack

from skdirichlet._numerics.compile import lean_kernel
from skdirichlet._numerics.stream import stream_of
from skdirichlet.regression._inference.mcmc.random_walk import random_walk_atoms
from skdirichlet.regression._inference.mcmc.restaurant import Assignment, reassign
from skdirichlet.regression._inference.mcmc.split_merge import split_merge
from skdirichlet.regression._inference.mcmc.state import State
from skdirichlet.regression._likelihood.quadratic import Sites, sites_at
from skdirichlet.regression._likelihood.tables import Approximation, LoglikTables, no_tables
from skdirichlet.regression._model.model import Model


def assignment_of(
    model: Model,
    state: State,
    rng: np.random.Generator,
    sites: Sites | None = None,
    tables: LoglikTables | None = None,
) -> Assignment:
    """What the partition kernels work on. By default, the state's own approximation."""
    likelihood, precision = state.likelihood(model), state.point.precision
    sites = sites or sites_at(state.quadratic, state.point.coef, likelihood.scale)
    approximation = Approximation(*sites, *(tables or state.tables), tuple(range(model.n_terms)))
    pivots = lapack.dgetrf(precision)[0].diagonal().tolist()  # np.linalg.det is slow to start
    peak = math.sqrt(max(abs(math.prod(pivots)), 1e-300))
    urn = state.new_cluster, model.urn.discount, peak
    return Assignment(
        model.rows,
        likelihood,
        approximation,
        state.point,
        state.cache,
        state.scratch,
        *urn,
        stream_of(rng),
    )


@lean_kernel
def move_groups(assignment: Assignment, n_split_merge: int, reassigns: bool, walks: bool) -> None:
    """The moves share one entry, since unpacking a `Assignment` costs as much as a small move."""
    split_merge(assignment, n_split_merge)
    if reassigns:
        reassign(assignment)
    if walks and len(assignment.approximation.table):
        random_walk_atoms(assignment)


def move_on_sites(
    model: Model, state: State, sites: Sites, n_split_merge: int, rng: np.random.Generator
) -> None:
    """The default moves, where `sites` are the whole likelihood of the groups' values."""
    assignment = assignment_of(model, state, rng, sites, no_tables(model.n_groups))
    exact = assignment._replace(likelihood=assignment.likelihood._replace(exact=True))
    move_groups(exact, n_split_merge, True, False)


def restaurant(model: Model, state: State, rng: np.random.Generator) -> None:
    """Reassign each group in turn."""
    move_groups(assignment_of(model, state, rng), 0, True, False)


def restaurant_with_split_merge(model: Model, state: State, rng: np.random.Generator) -> None:
    """Split and merge clusters, reassign each group in turn, and let loosely held values walk."""
    move_groups(assignment_of(model, state, rng), state.tuning.n_split_merge, True, True)
