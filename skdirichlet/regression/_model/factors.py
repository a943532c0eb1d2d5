"""Additional grouping factors: normal effects, each factor with a covariance of its own."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from skdirichlet.regression._model.covariance import CovariancePrior


class Factor(NamedTuple):
    """In the model's units, and in the order of its rows."""

    codes: np.ndarray  # each row's level
    n_levels: int
    z: np.ndarray  # (term, row)
    prior: CovariancePrior


def by_factor(factors: tuple[Factor, ...], effects: np.ndarray) -> list[np.ndarray]:
    """Each factor's (..., term, level) view of a last axis that holds them all, in that order."""
    views, first = [], 0
    for factor in factors:
        shape = len(factor.z), factor.n_levels
        views.append(
            effects[..., first : (first := first + shape[0] * shape[1])].reshape(
                *effects.shape[:-1], *shape
            )
        )
    return views


def sum_of_levels(factors: tuple[Factor, ...], effects: np.ndarray) -> np.ndarray | float:
    """What the factors add to each row's eta, given all their effects in one vector."""
    pairs = zip(factors, by_factor(factors, effects), strict=True)
    return sum(np.einsum("ai,ai->i", values.take(f.codes, axis=1), f.z) for f, values in pairs)


def linked_sets(codes: list[np.ndarray]) -> tuple[int, list[np.ndarray]]:
    """Join the levels that meet in a row. Returns the count of sets, and each level's set."""
    firsts = np.cumsum([0, *(int(each.max()) + 1 for each in codes)])
    ends = np.concatenate([at + each for at, each in zip(firsts, codes, strict=False)])
    edges = np.ones(len(ends), bool), (np.tile(codes[0], len(codes)), ends)
    count, sets = csgraph.connected_components(sparse.coo_array(edges, (firsts[-1],) * 2))
    return count, np.split(sets.astype(np.intp), firsts[1:-1])
