"""The model's linear predictor as sparse matrices.

The unknowns are the coefficients and one vector of all the effects, which runs through the
factors, then their terms, then their levels.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skdirichlet.regression._inference.variational.elimination import Pattern, plan_elimination
from skdirichlet.regression._model.factors import Factor

_BLOCK = 2**14  # rows at a time, so that their quadrature stays in the cache
_LARGEST_CORE = 3000  # a dense matrix of this size takes about a second to invert


class Crossing(NamedTuple):
    """The levels of two factors that meet in some row."""

    factors: tuple[int, int]
    cells: np.ndarray  # sorted: the first's level times the second's count, plus its level
    entries: np.ndarray  # (first's term, second's term, cell) positions among the values


class Structure(NamedTuple):
    """Where the effects' precision has entries. It holds nothing of the rows."""

    spans: list[slice]  # of each factor, among the effects
    blocks: list[np.ndarray]  # each factor's (term, term, level) positions among the values
    crossings: list[Crossing]
    low: np.ndarray  # the two unknowns of each value off the diagonal
    high: np.ndarray
    pattern: Pattern
    # Whether the factors are too large and entangled to factor together. The approximation then
    # takes them as independent given the coefficients (Goplerud, Papaspiliopoulos, Zanella 2025).
    is_split: bool

    @property
    def size(self) -> int:
        return self.pattern.size

    def of_factor(self, vector: np.ndarray, factor: int) -> np.ndarray:
        """A (term, level, ...) view of one factor's part."""
        return vector[self.spans[factor]].reshape(*self.blocks[factor].shape[1:], *vector.shape[1:])

    def matrix(self, values: np.ndarray) -> sparse.csr_array:
        every, off = np.arange(self.size), values[self.size :]
        rows, columns = np.r_[every, self.low, self.high], np.r_[every, self.high, self.low]
        return sparse.csr_array((np.append(values, off), (rows, columns)), (self.size,) * 2)


class Quadratic(NamedTuple):
    """A log-likelihood that is quadratic in the unknowns, as its precision and its linear term.

    That term is the last column of `cross` and of `gram`.
    """

    values: np.ndarray  # the effects' precision
    cross: np.ndarray  # (effect, coefficient + 1)
    gram: np.ndarray  # (coefficient, coefficient + 1)

    def scaled(self, factor: float) -> Quadratic:
        return Quadratic(*(factor * part for part in self))


class Transposed(NamedTuple):
    """A transpose, kept to the columns that are used, so that a block costs only its rows."""

    used: np.ndarray | slice
    matrix: sparse.csc_array

    @classmethod
    def of(cls, matrix: sparse.csr_array, is_whole: bool) -> Transposed:
        if is_whole:
            return cls(slice(None), matrix.T)
        is_used = np.bincount(matrix.indices, minlength=matrix.shape[1]) > 0
        places, used = (
            np.cumsum(is_used, dtype=np.int32)[matrix.indices] - 1,
            np.flatnonzero(is_used),
        )
        return cls(
            used,
            sparse.csc_array((matrix.data, places, matrix.indptr), (len(used), matrix.shape[0])),
        )

    def add_to(self, total: np.ndarray, by_row: np.ndarray) -> None:
        total[self.used] += self.matrix @ by_row


class Block(NamedTuple):
    """Some rows."""

    rows: slice
    x: np.ndarray  # (row, coefficient)
    z: sparse.csr_array  # (row, effect)
    pairs: sparse.csr_array  # (row, value): the products of the entries of z
    z_transposed: Transposed
    pairs_transposed: Transposed


class Design:
    """The rows, in blocks."""

    def __init__(self, x: np.ndarray, factors: Sequence[Factor]) -> None:
        self.n_coef, self.n_rows = x.shape
        self.structure, cell_codes = _find_structure(factors)
        structure = self.structure
        self.n_values = structure.size + len(structure.low)
        count = -(-self.n_rows // _BLOCK)
        self.blocks = []
        for at in range(count):
            rows = slice(at * self.n_rows // count, (at + 1) * self.n_rows // count)
            z, pairs = [], []
            for factor, places in zip(factors, structure.blocks, strict=True):
                codes, terms = factor.codes[rows], factor.z[:, rows]
                for a, term in enumerate(terms):
                    z.append((places[a, a][codes], term))
                    pairs += [(places[a, b][codes], term * terms[b]) for b in range(a + 1)]
            for ((f, g), _, places), codes in zip(structure.crossings, cell_codes, strict=True):
                for a, b in np.ndindex(places.shape[:2]):
                    product = factors[f].z[a, rows] * factors[g].z[b, rows]
                    pairs.append((places[a, b][codes[rows]], product))
            by_effect = _by_rows(z, rows, structure.size)
            by_value = _by_rows(pairs, rows, self.n_values)
            own = np.ascontiguousarray(x[:, rows].T)
            transposed = (Transposed.of(each, count == 1) for each in (by_effect, by_value))
            self.blocks.append(Block(rows, own, by_effect, by_value, *transposed))

    def quadratic(self, weight: np.ndarray, precision: np.ndarray, linear: np.ndarray) -> Quadratic:
        """Of the rows' weighted sum of linear * eta - precision * eta^2 / 2, with no offset."""
        p = self.n_coef
        values, gram = np.zeros(self.n_values), np.zeros((p, p + 1))
        cross = np.zeros((self.structure.size, p + 1))
        for block in self.blocks:
            at, weighted = block.rows, np.empty((len(block.x), p + 1))
            own = weight[at] * precision[at]
            weighted[:, :p], weighted[:, p] = (
                np.einsum("ij,i->ij", block.x, own),
                weight[at] * linear[at],
            )
            block.pairs_transposed.add_to(values, own)
            block.z_transposed.add_to(cross, weighted)
            gram += block.x.T @ weighted
        return Quadratic(values, cross, gram)


def _by_rows(
    columns: list[tuple[np.ndarray, np.ndarray]], rows: slice, width: int
) -> sparse.csr_array:
    """The matrix that has, in each row, one entry for each pair of positions and values."""
    shape = rows.stop - rows.start, len(columns)
    places, values = np.empty(shape, np.int32), np.empty(shape)
    for at, column in enumerate(columns):
        places[:, at], values[:, at] = column
    starts = np.arange(shape[0] + 1, dtype=np.int32) * np.int32(shape[1])
    return sparse.csr_array((values.ravel(), places.ravel(), starts), (shape[0], width))


def _find_structure(factors: Sequence[Factor]) -> tuple[Structure, list[np.ndarray]]:
    """The structure, and each row's cell in each crossing."""
    sizes = [factor.n_levels for factor in factors for _ in factor.z]
    low, high = [np.empty(0, np.intp)], [np.empty(0, np.intp)]
    spans, unknowns, blocks, crossings, cell_codes, first = [], [], [], [], [], 0
    count = sum(sizes)
    for factor in factors:
        spans.append(slice(first, first := first + len(factor.z) * factor.n_levels))
        unknowns.append(own := np.arange(spans[-1].start, first).reshape(len(factor.z), -1))
        blocks.append(places := np.repeat(own[None], len(own), axis=0))
        for a, b in combinations(range(len(own)), 2):
            places[a, b] = places[b, a] = np.arange(count, count := count + factor.n_levels)
            low.append(own[a])
            high.append(own[b])
    n_within = count - first
    for (f, one), (g, other) in combinations(enumerate(factors), 2):
        cells, codes = np.unique(
            one.codes.astype(np.int64) * other.n_levels + other.codes, return_inverse=True
        )
        ends = np.broadcast_arrays(
            unknowns[f][:, None, cells // other.n_levels], unknowns[g][:, cells % other.n_levels]
        )
        places = np.arange(count, count := count + ends[0].size).reshape(ends[0].shape)
        crossings.append(Crossing((f, g), cells, places))
        cell_codes.append(codes)
        low.append(ends[0].ravel())
        high.append(ends[1].ravel())
    lows, highs = np.concatenate(low), np.concatenate(high)
    kinds = np.arange(len(sizes)).repeat(sizes)
    pattern = plan_elimination(lows, highs, kinds)
    if is_split := len(pattern.core) > _LARGEST_CORE:
        pattern = plan_elimination(lows[:n_within], highs[:n_within], kinds)
    return Structure(spans, blocks, crossings, lows, highs, pattern, is_split), cell_codes
