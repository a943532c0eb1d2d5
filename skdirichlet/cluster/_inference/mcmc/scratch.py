"""Working space for the updates of a mixture."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skdirichlet.cluster._inference.mcmc import tuning
from skdirichlet.cluster._inference.mcmc.moments import LIVE
from skdirichlet.cluster._model.points import Points, make_points
from skdirichlet.cluster._model.pool import WITHIN
from skdirichlet.cluster._model.records import record_width

_MOST_CELLS = 1024  # far finer than any bin, and small enough to stay in the cache


class Bins(NamedTuple):
    """Rows in a fine grid of cells, and the nodes that come of them."""

    cells: np.ndarray  # (cell, power): sums of powers 0 to 3 of the values
    nodes: np.ndarray  # (outcome, node)
    repeats: np.ndarray  # by node: the rows that it stands for


class Atoms(NamedTuple):
    """The components that reversible jumps work on, as a table of atoms."""

    atoms: np.ndarray
    place: np.ndarray  # by slot: its record in the other table
    factor: np.ndarray  # an atom's mean, beside the Cholesky factor of its covariance


class Segments(NamedTuple):
    """By cluster: where its rows, picked rows and nodes start, and its nodes' log likelihood."""

    rows: np.ndarray
    picked: np.ndarray
    nodes: np.ndarray
    current: np.ndarray
    proposed: np.ndarray


class Scratch(NamedTuple):
    """Nothing in it but the `tuning` outlives a move."""

    tuning: tuning.Tuning
    block: Points
    chances: np.ndarray  # by slot: a row's cumulative chances
    order: np.ndarray  # a pool's rows, by cluster
    segments: Segments
    picked: np.ndarray  # the rows that a move concerns
    drawn: np.ndarray  # their new labels
    live: Atoms
    nodes: Points  # where the jumps evaluate the likelihood
    bins: Bins


def make_scratch(d: int, shape: tuple[int, ...], n_rows: int) -> Scratch:
    """Enough for tables of that `shape`, and `n_rows` rows at a time."""
    n_slots, width = shape[-2:]
    n_mixtures = max(width - record_width(d) + WITHIN, 1)
    n_atoms, n_cells = LIVE + n_slots, min(n_rows, _MOST_CELLS)
    n_nodes = min(n_rows, 2 * n_cells * n_mixtures) if d == 1 else n_rows
    nodes = make_points(d, n_atoms, n_nodes)
    return Scratch(
        tuning.TUNING,
        make_points(d, n_atoms),
        np.empty(n_slots),
        np.empty(n_rows, np.int64),
        Segments(*np.empty((3, n_mixtures + 1), np.int64), *np.empty((2, n_mixtures))),
        np.empty(n_rows, np.int64),
        np.empty(n_rows, np.int64),
        Atoms(np.zeros((n_atoms, width)), np.empty(n_atoms, np.int64), np.empty((d, d + 1))),
        nodes,
        Bins(np.empty((n_cells, 4)), nodes.values, np.empty(n_nodes)),
    )
