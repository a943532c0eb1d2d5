"""Working space for the updates of a mixture."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skdirichlet.cluster._model.components import record_width
from skdirichlet.cluster._model.points import Points, make_points
from skdirichlet.cluster._sampler.moments import LIVE

TRIES = 24


class Scratch(NamedTuple):
    """Nothing in it outlives a move."""

    block: Points
    chances: np.ndarray  # by slot: a row's cumulative chances
    picked: np.ndarray  # the rows that a move concerns
    atoms: np.ndarray  # the table that reversible jumps work on
    place: np.ndarray  # by slot: its record in the other table
    factor: np.ndarray  # an atom's mean, beside the Cholesky factor of its covariance
    nodes: Points  # where those jumps evaluate the likelihood


def make_scratch(d: int, n_slots: int, n_rows: int) -> Scratch:
    """Enough for tables of `n_slots` and mixtures of `n_rows`."""
    n_atoms = LIVE + n_slots + TRIES
    return Scratch(
        make_points(d, n_slots),
        np.empty(n_slots),
        np.empty(n_rows, np.int64),
        np.zeros((n_atoms, record_width(d))),
        np.empty(n_atoms, np.int64),
        np.empty((d, d + 1)),
        make_points(d, n_atoms, n_rows),
    )
