"""A `CovariancePrior` inside kernels: its density, and a draw given some normal values.

Chains hold the precision of a covariance C, and the prior is on D = `multiplier` C. A `stack` is
scratch for four matrices of that size.
"""

from __future__ import annotations

import math

import numpy as np

from skdirichlet._numerics.compile import ZERO, as_index, inlined, lean_kernel, subroutine
from skdirichlet._numerics.stream import Stream, gamma, normal, uniform
from skdirichlet._numerics.triangular import cholesky, invert, solve_lower, solve_upper
from skdirichlet.regression._model.covariance import CovariancePrior

SCATTER = 1  # the matrix of the stack that `draw_precision` reads
_ROOT, _SDS = 2, 3
_WIDTH = 20.0  # of a slice's first interval: one step can cross any posterior, in a few halvings


@inlined
def sd_tail(square: float, df: float) -> float:
    """Minus the log density of a standard half-t, less a constant, from its square."""
    return 0.5 * square if df == math.inf else 0.5 * (df + 1.0) * math.log1p(square / df)


@inlined
def count_linked(prior: CovariancePrior, a: int, first: int) -> int:
    """The terms of a's block, from term `first` on."""
    count = 0
    for b in range(first, len(prior.linked)):
        count += prior.linked[a, b]
    return count


@inlined
def n_free(prior: CovariancePrior) -> int:
    count = 0
    for a in range(len(prior.linked)):
        count += count_linked(prior, a, a)
    return count


@lean_kernel
def log_density(
    prior: CovariancePrior, precision: np.ndarray, multiplier: float, stack: np.ndarray
) -> float:
    """Of D, less a constant. It uses the first two matrices of the stack."""
    invert(stack, precision, multiplier, stack[1])
    q, total = len(precision), 0.0
    for k in range(q):
        size = count_linked(prior, k, ZERO)
        if len(prior.to_sds):
            square = 0.0
            for a in range(q):
                for b in range(q):
                    square += prior.to_sds[k, a] * stack[1, a, b] * prior.to_sds[k, b]
            total -= 0.5 * size * math.log(square) + sd_tail(square, prior.sd_df)
            continue
        total += 0.5 * (prior.dfs[k] + size + 1) * math.log(stack[0, k, k] ** 2 / multiplier)
        for a in range(q):
            total -= 0.5 * prior.scale[k, a] * precision[k, a] / multiplier
    return total


@inlined
def log_scale_prior(
    prior: CovariancePrior, precision: np.ndarray, log_multiplier: float, stack: np.ndarray
) -> float:
    """The density of `log_multiplier`, for a move that changes only the size of D."""
    height = log_density(prior, precision, math.exp(log_multiplier), stack)
    return height + n_free(prior) * log_multiplier


@lean_kernel
def draw_precision(
    prior: CovariancePrior,
    multiplier: float,
    count: float,
    stack: np.ndarray,
    precision: np.ndarray,
    stream: Stream,
) -> None:
    """Update the precision, given `count` values from Normal(0, C) with `stack[SCATTER]`."""
    if len(prior.to_sds):
        _slice_root(prior, multiplier, count, stack, precision, stream)
        return
    q, column = len(precision), stack[_ROOT, 0]  # a Wishart draw, by Bartlett's decomposition
    for a in range(q):
        for b in range(q):
            scatter = stack[SCATTER, a, b] * prior.linked[a, b]
            stack[0, a, b], precision[a, b] = scatter + prior.scale[a, b] / multiplier, 0.0
    cholesky(stack, ZERO, as_index(q))
    for j in range(q):
        for a in range(q):
            column[a] = normal(stream) if a > j and prior.linked[a, j] else 0.0
        earlier = count_linked(prior, j, ZERO) - count_linked(prior, j, j)
        column[j] = math.sqrt(2.0 * gamma(stream, 0.5 * (prior.dfs[j] + count - earlier)))
        solve_upper(stack, ZERO, column, ZERO)
        for a in range(q):
            for b in range(q):
                precision[a, b] += column[a] * column[b]


@subroutine
def _slice_root(
    prior: CovariancePrior,
    multiplier: float,
    count: float,
    stack: np.ndarray,
    precision: np.ndarray,
    stream: Stream,
) -> None:
    """Slice steps (Neal 2003) on the Cholesky factor L of C, an entry at a time.

    Target: the distribution of C, given the values.
    Proposal: column b of L times exp(e), or plus e times column a, with e from its slice. These
    leave the whitened values nearly independent, so one pass is almost a fresh draw.
    Ratio: 1. The slice's density has the Jacobian exp(2 e m), for the m entries of a scaled column.
    """
    q, root, sds, white = len(precision), stack[_ROOT], stack[_SDS], stack[SCATTER]
    invert(stack, precision, 1.0, root)
    cholesky(stack, as_index(_ROOT), as_index(q))
    for _ in range(2):  # white <- inverse(L) scatter inverse(L')
        for a in range(q):
            solve_lower(stack, as_index(_ROOT), white[a], ZERO)
        for a in range(q):
            for b in range(a):
                white[a, b], white[b, a], root[b, a] = white[b, a], white[a, b], 0.0
    for k in range(q):
        for b in range(q):
            sds[k, b] = 0.0
            for a in range(b, q):
                sds[k, b] += math.sqrt(multiplier) * prior.to_sds[k, a] * root[a, b]
    for b in range(q):
        for a in range(b, q):
            if not prior.linked[a, b]:
                continue
            level = _along(prior, count, stack, a, b, 0.0) + math.log(1.0 - uniform(stream))
            low = -_WIDTH * uniform(stream)
            high, e = low + _WIDTH, 0.0
            while high - low > 1e-14:
                offer = low + (high - low) * uniform(stream)
                if _along(prior, count, stack, a, b, offer) > level:
                    e = offer
                    break
                low, high = (offer, high) if offer < 0.0 else (low, offer)
            keep, add = (math.exp(e), 0.0) if a == b else (1.0, e)
            for k in range(q):
                root[k, b] = keep * root[k, b] + add * root[k, a]
                sds[k, b] = keep * sds[k, b] + add * sds[k, a]
                white[a, k] = white[a, k] / keep - add * white[b, k]
            for k in range(q):
                white[k, a] = white[k, a] / keep - add * white[k, b]
    precision_from(stack, as_index(_ROOT), precision)


@inlined
def precision_from(stack: np.ndarray, at: int, out: np.ndarray) -> None:
    """The inverse of the covariance whose Cholesky factor is `stack[at]`."""
    for a in range(len(out)):
        for b in range(len(out)):
            out[a, b] = 1.0 * (a == b)
        solve_lower(stack, at, out[a], ZERO)
        solve_upper(stack, at, out[a], ZERO)


@subroutine
def _along(
    prior: CovariancePrior, count: float, stack: np.ndarray, a: int, b: int, e: float
) -> float:
    """The log density of that step e."""
    sds, white, keep, add = stack[_SDS], stack[SCATTER], 1.0, e
    total = e * (white[a, b] - 0.5 * e * white[b, b])
    if a == b:
        keep, add = math.exp(e), 0.0
        total = (2 * count_linked(prior, b, b) - count) * e - 0.5 * white[b, b] / (keep * keep)
    size = count_linked(prior, b, ZERO)
    for k in range(len(sds)):
        if prior.linked[k, b]:
            square = (keep * sds[k, b] + add * sds[k, a]) ** 2
            for j in range(len(sds)):
                square += sds[k, j] * sds[k, j] * (j != b)
            total -= 0.5 * size * math.log(square) + sd_tail(square, prior.sd_df)
    return total
