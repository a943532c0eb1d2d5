"""A sparse Cholesky factorisation in NumPy, with the inverse on its own pattern.

Unknowns that share no entry are eliminated together, in a few array operations a round. When no
round would pay, the rest are factored as one dense matrix, the core. One grouping factor takes a
round for each of its terms, and nested factors leave no core. The inverse follows Takahashi's
recursion, round by round and backwards.

A matrix is a vector of values. The first `size` are its diagonal, and each further one is a pair
of entries off it.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

# Rough costs in nanoseconds, which only decide where the rounds stop.
_ROUND, _PAIR, _DENSE_ENTRY, _DENSE_CUBE = 60_000.0, 15.0, 10.0, 0.025
_MOST_PAIRS = 10_000_000  # over all rounds: their positions take 240 MB


class Round(NamedTuple):
    """Pivots, their entries off the diagonal, and the pairs of one pivot's entries."""

    pivots: np.ndarray
    starts: np.ndarray  # of each pivot's entries
    owners: np.ndarray  # each entry's pivot, as a position in `pivots`
    neighbours: np.ndarray  # its other unknown
    entries: np.ndarray  # its position among the values
    first: np.ndarray
    second: np.ndarray
    joined: np.ndarray  # the position of the value between each pair's two neighbours


class Pattern(NamedTuple):
    """The order of elimination, which serves every matrix with these entries."""

    size: int
    n_values: int  # with the entries that elimination fills in
    rounds: list[Round]
    core: np.ndarray
    core_entries: np.ndarray  # positions among the values
    core_places: np.ndarray  # and in the lower triangle of the core, flattened by columns

    @property
    def cost(self) -> float:
        """Roughly, the nanoseconds that a factorisation takes."""
        work = sum(len(each.first) + len(each.entries) + len(each.pivots) for each in self.rounds)
        return _ROUND * (1 + len(self.rounds)) + _PAIR * work + _dense_cost(len(self.core))


def _dense_cost(size: Any) -> Any:
    return size**2 * (_DENSE_ENTRY + _DENSE_CUBE * size)


def plan_elimination(low: np.ndarray, high: np.ndarray, kinds: np.ndarray) -> Pattern:
    """Plan for entries at (low, high), where low < high.

    A round takes unknowns of one kind, such as one factor's intercepts, since those rarely meet.
    """
    size = len(kinds)
    entries, n_values = size + np.arange(len(low)), size + len(low)
    left, budget, rounds = np.ones(size, bool), _MOST_PAIRS, []
    while (chosen := _choose_pivots(low, high, kinds, left, budget)) is not None:
        touched = chosen[low] | chosen[high]
        pivots, ends = np.flatnonzero(chosen), (low[touched], high[touched])
        own = np.where(chosen[ends[0]], *ends)
        neighbours = ends[0] + ends[1] - own
        order = np.argsort(own * size + neighbours)
        owners, neighbours = (np.cumsum(chosen) - 1)[own[order]], neighbours[order]
        starts = np.append(0, np.cumsum(np.bincount(owners, minlength=len(pivots))))
        first, second = _pairs(starts, owners)
        taken = entries[touched][order]
        low, high, entries = low[~touched], high[~touched], entries[~touched]
        joined = first
        if len(first):
            keys = np.append(low * size + high, neighbours[first] * size + neighbours[second])
            keys, places = np.unique(keys, return_inverse=True)
            merged = np.full(len(keys), -1)
            merged[places[: len(low)]] = entries
            filled = np.flatnonzero(merged < 0)
            merged[filled], n_values = n_values + np.arange(len(filled)), n_values + len(filled)
            joined, entries = merged[places[len(low) :]], merged
            low, high = np.divmod(keys, size)
        rounds.append(Round(pivots, starts, owners, neighbours, taken, first, second, joined))
        left[pivots], budget = False, budget - len(first)
    core, rank = np.flatnonzero(left), np.cumsum(left) - 1
    places = np.append(rank[core] * (len(core) + 1), rank[low] * len(core) + rank[high])
    return Pattern(size, n_values, rounds, core, np.append(core, entries), places)


def _choose_pivots(
    low: np.ndarray, high: np.ndarray, kinds: np.ndarray, left: np.ndarray, budget: int
) -> np.ndarray | None:
    """The unknowns, no two of them neighbours, whose round saves the most; None if none saves."""
    size, n_left = len(kinds), np.count_nonzero(left)
    if _dense_cost(n_left) < _ROUND:
        return None
    degree = np.bincount(low, minlength=size) + np.bincount(high, minlength=size)
    pairs = degree * (degree - 1) / 2
    chosen = left & (_PAIR * pairs < _dense_cost(n_left) - _dense_cost(n_left - 1))
    meet = chosen[low] & chosen[high] & (kinds[low] == kinds[high])
    chosen[np.where(degree[low[meet]] > degree[high[meet]], low[meet], high[meet])] = False
    counts, work = (np.bincount(kinds, chosen * each) for each in (1.0, pairs))
    saving = _dense_cost(n_left) - _dense_cost(n_left - counts) - _PAIR * (work + len(low))
    saving[work > budget] = 0.0
    return chosen & (kinds == saving.argmax()) if saving.max() > _ROUND else None


def _pairs(starts: np.ndarray, owners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each entry with every later one of the same owner."""
    every = np.arange(len(owners))
    later = starts[1:][owners] - every - 1
    first = every.repeat(later)
    return first, np.arange(len(first)) + (every + 1 - np.cumsum(later) + later).repeat(later)


class Factorisation:
    """L D L' of a positive definite matrix; anything else raises LinAlgError."""

    def __init__(self, pattern: Pattern, values: np.ndarray) -> None:
        self.pattern, self.log_determinant = pattern, 0.0
        self._rounds: list[tuple[np.ndarray, sparse.csr_array | None]] = []
        values = np.append(values, np.zeros(pattern.n_values - len(values)))
        for each in pattern.rounds:
            diagonal, below = values[each.pivots], None
            if not diagonal.min() > 0:
                raise np.linalg.LinAlgError("The matrix is not positive definite.")
            self.log_determinant += float(np.log(diagonal).sum())
            if len(each.entries):
                column = values[each.entries]
                ratios = column / diagonal[each.owners]
                values[: pattern.size] -= np.bincount(
                    each.neighbours, ratios * column, pattern.size
                )
                if len(each.joined):
                    products = ratios[each.first] * column[each.second]
                    values -= np.bincount(each.joined, products, len(values))
                shape = len(diagonal), pattern.size
                below = sparse.csr_array((ratios, each.neighbours, each.starts), shape)
            self._rounds.append((diagonal, below))
        if count := len(pattern.core):
            dense = np.zeros(count * count)
            dense[pattern.core_places] = values[pattern.core_entries]
            self._root, failed = lapack.dpotrf(
                dense.reshape(count, count).T, lower=True, overwrite_a=True, clean=False
            )
            if failed:
                raise np.linalg.LinAlgError("The matrix is not positive definite.")
            self.log_determinant += 2 * float(np.log(self._root.diagonal()).sum())

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The inverse times an (unknown, column) array."""
        x, core = right.copy(), self.pattern.core
        for each, (diagonal, below) in zip(self.pattern.rounds, self._rounds, strict=True):
            if below is not None:
                x -= below.T @ x[each.pivots]
            x[each.pivots] /= diagonal[:, None]
        if len(core) and x.size:
            x[core] = lapack.dpotrs(self._root, x[core], lower=True)[0]
        return self._substitute_back(x)

    def colour(self, noise: np.ndarray) -> np.ndarray:
        """Turn columns of standard normal noise into ones whose covariance is the inverse."""
        x, core = noise.copy(), self.pattern.core
        for each, (diagonal, _) in zip(self.pattern.rounds, self._rounds, strict=True):
            x[each.pivots] /= np.sqrt(diagonal)[:, None]
        if len(core) and x.size:
            x[core] = lapack.dtrtrs(self._root, x[core], lower=True, trans=1)[0]
        return self._substitute_back(x)

    def _substitute_back(self, x: np.ndarray) -> np.ndarray:
        for each, (_, below) in zip(self.pattern.rounds[::-1], self._rounds[::-1], strict=True):
            if below is not None:
                x[each.pivots] -= below @ x
        return x

    def selected_inverse(self) -> np.ndarray:
        """The inverse's values at the matrix's own entries, and at those filled in."""
        pattern, values = self.pattern, np.empty(self.pattern.n_values)
        if len(pattern.core):
            dense = lapack.dpotri(self._root, lower=True)[0]
            values[pattern.core_entries] = dense.ravel("F")[pattern.core_places]
        for each, (diagonal, below) in zip(pattern.rounds[::-1], self._rounds[::-1], strict=True):
            values[each.pivots] = 1 / diagonal
            if below is not None:
                ratios, between = below.data, values[each.joined]
                column = ratios * values[each.neighbours]
                if len(between):
                    column += np.bincount(each.first, between * ratios[each.second], len(ratios))
                    column += np.bincount(each.second, between * ratios[each.first], len(ratios))
                values[each.entries] = -column
                values[each.pivots] += np.bincount(each.owners, ratios * column, len(diagonal))
        return values
