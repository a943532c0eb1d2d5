"""Additional grouping factors: normal intercepts, each factor with a variance of its own."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from skdirichlet.priors import InverseGamma


class Factor(NamedTuple):
    """In the model's units, and in the order of its rows."""

    codes: np.ndarray  # each row's level
    n_levels: int
    prior: InverseGamma


def sum_of_levels(factors: tuple[Factor, ...], effects: np.ndarray) -> np.ndarray | float:
    """What the factors add to each row's eta, given all their levels' effects in one vector."""
    firsts = np.cumsum([0, *(factor.n_levels for factor in factors)])
    return sum(effects[at:][factor.codes] for at, factor in zip(firsts, factors, strict=False))


def linked_sets(codes: list[np.ndarray]) -> tuple[int, list[np.ndarray]]:
    """Join the levels that meet in a row. Returns the count of sets, and each level's set."""
    firsts = np.cumsum([0, *(int(each.max()) + 1 for each in codes)])
    ends = np.concatenate([at + each for at, each in zip(firsts, codes, strict=False)])
    edges = np.ones(len(ends), bool), (np.tile(codes[0], len(codes)), ends)
    count, sets = csgraph.connected_components(sparse.coo_array(edges, (firsts[-1],) * 2))
    return count, np.split(sets.astype(np.intp), firsts[1:-1])
