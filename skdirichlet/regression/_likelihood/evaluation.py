"""The log-likelihood of the coefficients and cluster values, by rows or by sums."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import inlined, lean_kernel
from skdirichlet.regression._likelihood.quadratic import Quadratic
from skdirichlet.regression._model.model import Model
from skdirichlet.regression._model.rows import (
    Likelihood,
    Rows,
    RowTerms,
    blank_terms,
    evaluate_rows,
)

_BLOCK = 2048  # rows at a time, so that the table is read from memory once
_FEW_ROWS = 12


class Cache(NamedTuple):
    """What the point implies. A step that changes the point brings this up to date.

    An exact quadratic needs no rows. Then only the sum of `loglik` means anything, and partition
    moves leave even that to the next step.
    """

    fixed: np.ndarray  # offset + x.coef
    loglik: np.ndarray  # by group
    work: RowTerms
    codes: np.ndarray  # each row's group, if groups are too small to loop over; else empty


def blank_caches(model: Model) -> tuple[Cache, Cache]:
    """Two, which share their scratch."""
    n, n_groups = len(model.rows.y), model.n_groups
    codes = np.arange(n_groups, dtype=np.uint32).repeat(model.sizes * (n < _FEW_ROWS * n_groups))
    work = blank_terms(n)
    first, second = (Cache(np.empty(n), np.empty(n_groups), work, codes) for _ in range(2))
    return first, second


@lean_kernel
def evaluate_sums(
    quadratic: Quadratic, scale: float, position: np.ndarray, labels: np.ndarray, loglik: np.ndarray
) -> float:
    """What `evaluate` gives where the quadratic is exact, without touching a row."""
    (n_groups, q, p), total = quadratic.cross.shape, -0.5 * quadratic.square
    for i in range(p):
        slope = quadratic.coef_linear[i]
        for j in range(p):
            slope -= 0.5 * quadratic.gram[i, j] * position[j]
        total += slope * position[i]
    for g in range(n_groups):
        at, loglik[g] = p + q * labels[g], 0.0
        for a in range(q):
            slope = quadratic.linear[g, a]
            for j in range(p):
                slope -= quadratic.cross[g, a, j] * position[j]
            for b in range(q):
                slope -= 0.5 * quadratic.information[g, a, b] * position[at + b]
            total += slope * position[at + a]
    loglik[0] = scale * total
    return scale * total


@inlined
def _part(starts: np.ndarray, g: int, low: int, high: int) -> range:
    """Group g's rows within a block, counted from the block's first."""
    return range(np.uintp(max(starts[g] - low, 0)), np.uintp(min(starts[g + 1], high) - low))


@lean_kernel
def evaluate(
    rows: Rows,
    likelihood: Likelihood,
    position: np.ndarray,
    labels: np.ndarray,
    cache: Cache,
    slope: np.ndarray,
) -> float:
    """The log-likelihood at `position`. Fills the cache, and its gradient `slope` unless empty."""
    (p, n), q, starts, work = rows.x.shape, len(rows.z), rows.starts, cache.work
    eta, loglik, score = work
    for j in range(len(slope)):
        slope[j] = 0.0
    for g in range(len(labels)):
        cache.loglik[g] = 0.0
    first = end = 0  # the groups that have rows in the block
    for low in range(0, n, _BLOCK):
        high = min(low + _BLOCK, n)
        fixed, weight, codes = cache.fixed[low:high], rows.weight[low:high], cache.codes[low:high]
        count, offset, first = len(fixed), rows.offset[low:high], end - (starts[end] > low)
        while starts[end] < high:
            end += 1
        last = first if len(codes) else end  # of those that are looped over
        for i in range(count):
            fixed[i] = offset[i]
        for j in range(p):
            coef, x = position[j], rows.x[j, low:high]
            for i in range(count):
                fixed[i] += coef * x[i]
        for i in range(count):
            eta[i] = fixed[i]
        for a in range(q):
            z, values = rows.z[a, low:high], position[p + a :]
            for i in range(len(codes)):
                eta[i] += values[np.uintp(q * labels[codes[i]])] * z[i]
            for g in range(first, last):
                value = values[q * labels[g]]
                for i in _part(starts, g, low, high):
                    eta[i] += value * z[i]
        evaluate_rows(likelihood, rows.y[low:], count, work)
        for i in range(len(codes)):
            cache.loglik[codes[i]] += weight[i] * loglik[i]
        for g in range(first, last):
            total = 0.0
            for i in _part(starts, g, low, high):
                total += weight[i] * loglik[i]
            cache.loglik[g] += total
        if not len(slope):
            continue
        for i in range(count):
            score[i] *= weight[i]
        for j in range(p):
            total, x = 0.0, rows.x[j, low:high]
            for i in range(count):
                total += x[i] * score[i]
            slope[j] += total
        for a in range(q):
            z, values = rows.z[a, low:high], slope[p + a :]
            for i in range(len(codes)):
                values[np.uintp(q * labels[codes[i]])] += z[i] * score[i]
            for g in range(first, last):
                total = 0.0
                for i in _part(starts, g, low, high):
                    total += z[i] * score[i]
                values[q * labels[g]] += total
    total = 0.0
    for g in range(len(labels)):
        total += cache.loglik[g]
    return total
