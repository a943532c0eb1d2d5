"""Under a normal outcome, integrate out the coefficients and every factor's normal effects.

With the unknowns in the order of the factors' sizes, then the coefficients, and y last, the matrix

    [Z X y]' W [Z X y] / noise variance + the priors' precisions

has a sparse Cholesky factor (Bates and others 2015). Its diagonal gives the determinant, and its
last pivot the penalised sum of squares. Its pattern is found once, and many thetas are factored
side by side, along a last axis where loops vectorise.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skdirichlet._numerics.compile import lean_kernel
from skdirichlet._numerics.vector_math import log
from skdirichlet.regression._likelihood.closed_form import noise_precisions, single_normals
from skdirichlet.regression._likelihood.quadratic import (
    LostToRounding,
    Quadratic,
    summarise,
    sums_serve,
)
from skdirichlet.regression._model.factors import Factor, by_factor
from skdirichlet.regression._model.model import Model
from skdirichlet.regression._model.parameters import Theta

_WIDTH = 32  # thetas side by side: enough to fill the vectors, and few enough for the cache
_MOST_ENTRIES = 500_000  # of the factor, which then takes 128 MB


class _Pattern(NamedTuple):
    """The factor's entries, by column and then by row. So each column ends in the row of y."""

    starts: np.ndarray  # by column
    rows: np.ndarray
    row_starts: np.ndarray  # of `in_row` and `ends`
    in_row: np.ndarray  # the entries off the diagonal, row by row
    ends: np.ndarray  # of the columns that those are in
    gram: np.ndarray
    constant: np.ndarray  # what the coefficients' prior adds
    which: np.ndarray  # the entry of the factors' precisions that is added; the last of those is 0


@dataclass(frozen=True)
class SeveralFactors:
    """See `Integrator`."""

    model: Model
    pattern: _Pattern
    places: np.ndarray  # the column of each effect, as `by_factor` has them with the main one first
    quadratic: Quadratic

    draws_coef = True

    @classmethod
    def build(cls, model: Model) -> SeveralFactors | None:
        """None if the factor would be too large."""
        rows, factors = model.rows, _all_factors(model)
        lengths = [len(f.z) * f.n_levels for f in factors]
        n, count, tail = len(rows.y), sum(lengths), model.n_coef + 1
        places, size, first = np.empty(count, np.intp), count + tail, 0
        views = by_factor(factors, places)
        for view in sorted(views, key=lambda view: -view.shape[1]):
            view[:] = np.arange(first, first := first + view.size).reshape(view.T.shape).T
        at = np.vstack([view[:, f.codes] for f, view in zip(factors, views, strict=True)])
        z, layout = np.vstack([f.z for f in factors]), (at.T.ravel(), np.arange(n + 1) * len(at))
        met, design = (sparse.csr_array((v.T.ravel(), *layout)) for v in (np.ones(z.shape), z))
        links, keys = (met.T @ met).tocsr(), np.empty(max(_MOST_ENTRIES - tail * size, 0), np.intp)
        scratch = np.full((2, count), -1)
        if (
            used := _fill_in(
                links.indptr.astype(int), links.indices.astype(int), size, scratch, keys
            )
        ) < 0:
            return None
        last = np.arange(size) * size + np.arange(count, size)[:, None]  # keys of the dense rows
        is_lower = np.arange(size) <= np.arange(count, size)[:, None]
        keys = np.sort(np.concatenate([keys[:used], np.arange(count) * (size + 1), last[is_lower]]))
        gram, constant = np.zeros((2, len(keys)))
        weighted = design.multiply(rows.weight[:, None]).T.tocsr()
        pairs = sparse.tril(weighted @ design, format="coo")
        gram[np.searchsorted(keys, pairs.col.astype(int) * size + pairs.row)] = pairs.data
        lines = np.vstack([rows.x, rows.y - rows.offset])
        dense = np.hstack(
            [(weighted @ lines.T).T, np.einsum("ji,ki->jk", lines * rows.weight, lines)]
        )
        gram[np.searchsorted(keys, last[is_lower])] = dense[is_lower]
        with_mean = np.column_stack([np.eye(model.n_coef), model.prior.coef_mean])
        prior = np.einsum("ia,ij,jb->ab", with_mean, model.prior.coef_precision, with_mean)
        constant[len(keys) - tail * (tail + 1) // 2 :] = prior[np.triu_indices(tail)]
        blocks = [(i, j) for view in views for i in view for j in view]
        which = np.full(len(keys), len(blocks))
        for entry, (i, j) in enumerate(blocks):
            if i[0] >= j[0]:
                which[np.searchsorted(keys, j * size + i)] = entry
        pattern = _Pattern._make([*_indices(keys, size), gram, constant, which.astype(np.uintp)])
        return cls(model, pattern, places, summarise(rows, rows.weight, rows.weight * rows.y))

    @property
    def work(self) -> float:
        counts = np.diff(self.pattern.starts).astype(float)
        return float(np.sum(counts**2 / 8 + counts + 4))

    def first_guess(self) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
        """The coefficients, covariances and parameters: here, equal shares of the variance."""
        model, factors = self.model, _all_factors(self.model)
        share = self.quadratic.square / model.rows.weight.sum() / (1 + len(factors)) or 1.0
        covariances = [share / len(f.z) * np.eye(len(f.z)) for f in factors]
        return np.zeros(model.n_coef), covariances, np.full(model.family.n_free, share)

    def integrate(self, thetas: Theta, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        model, noise = self.model, rng.standard_normal(thetas.coef.shape)
        thetas.coef[:] = noise
        total, first = self._run(thetas, slice(None), thetas.coef), 0
        for factor in model.factors:
            q = len(factor.z)
            precision = thetas.other_precisions[:, first : (first := first + q * q)]
            total += factor.n_levels / 2 * np.linalg.slogdet(precision.reshape(-1, q, q))[1]
        return total + model.n_coef / 2 * math.log(2 * math.pi), noise

    def effects(
        self, thetas: Theta, picks: np.ndarray, drawn: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        noise = np.hstack([single_normals((len(picks), len(self.places)), rng), drawn[picks]])
        self._run(thetas, picks, noise)
        return noise.astype(np.float32).take(self.places, axis=1)

    def refitted(self, theta: Theta, n_draws: int, rng: np.random.Generator) -> SeveralFactors:
        if not sums_serve(self.model.family.likelihood(theta.parameters[0]), self.quadratic):
            raise LostToRounding
        return self

    def finer(self) -> list[SeveralFactors]:
        return [self]

    def _run(self, thetas: Theta, picks: np.ndarray | slice, noise: np.ndarray) -> np.ndarray:
        scale, pattern = noise_precisions(self.model, thetas), self.pattern
        flat = thetas.precision.reshape(len(scale), -1), thetas.other_precisions, 0 * scale, scale
        given, out = np.column_stack(flat)[picks], np.empty(len(noise))
        lengths = len(pattern.rows), len(pattern.starts), given.shape[1], 2
        lower, lines, side, (total, line) = (np.empty((length, _WIDTH)) for length in lengths)
        _integrate(pattern, given, (lower, lines, side, total, line), out, noise)
        return out


def _all_factors(model: Model) -> tuple[Factor, ...]:
    codes = np.arange(model.n_groups).repeat(model.sizes)
    return Factor(codes, model.n_groups, model.rows.z, model.covariance_prior), *model.factors


def _indices(keys: np.ndarray, size: int) -> list[np.ndarray]:
    """The first five fields of `_Pattern`, from the sorted values of column * size + row."""
    columns, rows = np.divmod(keys, size)
    starts, in_row = np.searchsorted(columns, np.arange(size + 1)), np.flatnonzero(rows > columns)
    in_row = in_row[np.argsort(rows[in_row], kind="stable")]
    row_starts, ends = np.searchsorted(rows[in_row], np.arange(size + 1)), starts[columns + 1]
    return [part.astype(np.uintp) for part in (starts, rows, row_starts, in_row, ends[in_row])]


@lean_kernel
def _fill_in(
    starts: np.ndarray, links: np.ndarray, size: int, scratch: np.ndarray, keys: np.ndarray
) -> int:
    """Count and list the entries off the diagonal, by the elimination tree (Liu 1990); or -1."""
    parents, marks, used = scratch[0], scratch[1], 0
    for i in range(len(parents)):
        for at in range(starts[i], starts[i + 1]):
            k = links[at]
            while k < i and marks[k] != i:
                if used == len(keys):
                    return -1
                keys[used], marks[k], used = k * size + i, i, used + 1
                if parents[k] < 0:
                    parents[k] = i
                k = parents[k]
    return used


@lean_kernel
def _integrate(
    pattern: _Pattern,
    given: np.ndarray,
    work: tuple[np.ndarray, ...],
    out: np.ndarray,
    noise: np.ndarray,
) -> None:
    """For each theta, -log det L - pivot / 2. `noise` is turned into draws of the last unknowns.

    A row of `given` holds the factors' precisions, 0 and the noise's. `lower` holds L with its
    diagonal inverted, and `lines` the column in hand.
    """
    (lower, lines, side, total, line), starts, rows = work, pattern.starts, pattern.rows
    last, width, one = len(starts) - 2, len(total), np.uintp(1)
    skipped, scale = last - noise.shape[1], side[-1]
    for first in range(0, len(given), width):
        count = min(width, len(given) - first)
        for s in range(width):
            total[s] = 0.0
            for k in range(len(side)):
                side[k, s] = given[first + min(s, count - 1), k]
        for j in range(last + 1):
            for at in range(starts[j], starts[j + 1]):
                i, k, gram, constant = (
                    rows[at],
                    pattern.which[at],
                    pattern.gram[at],
                    pattern.constant[at],
                )
                for s in range(width):
                    lines[i, s] = gram * scale[s] + constant + side[k, s]
            for k in range(pattern.row_starts[j], pattern.row_starts[j + 1]):
                left = pattern.in_row[k]
                for at in range(left, pattern.ends[k]):
                    i = rows[at]
                    for s in range(width):
                        lines[i, s] -= lower[at, s] * lower[left, s]
            if j == last:
                break
            top = starts[j]
            for s in range(width):
                lower[top, s] = line[s] = 1.0 / math.sqrt(lines[j, s])
            for s in range(width):
                total[s] += log(line[s])
            for at in range(top + one, starts[j + 1]):
                i = rows[at]
                for s in range(width):
                    lower[at, s] = lines[i, s] * line[s]
        for s in range(count):
            out[first + s] = total[s] - 0.5 * lines[last, s] if lines[last, s] >= 0.0 else math.nan
        for j in range(last - 1, skipped - 1, -1):
            top, bottom = starts[j], starts[j + 1] - one
            for s in range(count):
                total[s] = lower[bottom, s] + noise[first + s, j - skipped]
            for at in range(top + one, bottom):
                i = rows[at]
                for s in range(width):
                    total[s] -= lower[at, s] * lines[i, s]
            for s in range(count):
                noise[first + s, j - skipped] = lines[j, s] = total[s] * lower[top, s]
