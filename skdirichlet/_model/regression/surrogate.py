"""A quadratic stand-in for the log-likelihood, through which a group enters by a few sums.

Each row's log-likelihood is replaced by `pull * eta - weight * eta^2 / 2`: a weighted linear model.
For the linear family that is exact. For the others it only shapes proposals, and every use is
corrected against the real likelihood, so a poor fit costs time and never accuracy.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skdirichlet._compile import inlined, lean_kernel
from skdirichlet._model.regression.model import Model, Rows

_STEP = 1e-4  # of the difference that gives a row's curvature


class Surrogate(NamedTuple):
    """Sums over rows, with W the weights and r the pulls net of the offset."""

    gram: np.ndarray  # x'Wx
    coef_pull: np.ndarray  # x'r
    cross: np.ndarray  # z'Wx, by group
    information: np.ndarray  # z'Wz, by group
    pull: np.ndarray  # z'r, by group


class Sites(NamedTuple):
    """Each group's surrogate at fixed coefficients: `pull.b - b'information b / 2`."""

    pull: np.ndarray
    information: np.ndarray


def expand(model: Model, eta: np.ndarray) -> np.ndarray:
    """Each row's weight and pull, from the second-order expansion about eta, and then eta.

    Their averages over posterior draws give the quadratic that fits best over that posterior.
    """
    y = model.rows.y
    if model.family.has_noise:
        return np.array([np.ones(len(y)), y, eta])
    score = model.family.terms(y, eta)[1]
    weight = np.maximum((score - model.family.terms(y, eta + _STEP)[1]) / _STEP, 1e-10)
    return np.array([weight, score + weight * eta, eta])


def summarise(rows: Rows, weight: np.ndarray, pull: np.ndarray) -> Surrogate:
    """The surrogate with these weights and pulls."""
    p, q, n_groups = len(rows.x), len(rows.z), len(rows.starts) - 1
    shapes = (p, p), (p,), (n_groups, q, p), (n_groups, q, q), (n_groups, q)
    surrogate = Surrogate(*(np.empty(shape) for shape in shapes))
    _fill(rows, weight, pull - weight * rows.offset, np.ones(len(pull)), surrogate)
    return surrogate


@inlined
def _weighted_sum(a: np.ndarray, b: np.ndarray, weight: np.ndarray, low: int, high: int) -> float:
    total = 0.0
    for i in range(np.uintp(low), np.uintp(high)):
        total += a[i] * b[i] * weight[i]
    return total


@lean_kernel
def _fill(
    rows: Rows, weight: np.ndarray, pull: np.ndarray, ones: np.ndarray, out: Surrogate
) -> None:
    x, z, starts = rows.x, rows.z, rows.starts
    first, last = starts[0], starts[-1]
    for j in range(len(x)):
        out.coef_pull[j] = _weighted_sum(x[j], ones, pull, first, last)
        for k in range(j + 1):
            out.gram[j, k] = out.gram[k, j] = _weighted_sum(x[j], x[k], weight, first, last)
    for g in range(len(starts) - 1):
        low, high = starts[g], starts[g + 1]
        for a in range(len(z)):
            out.pull[g, a] = _weighted_sum(z[a], ones, pull, low, high)
            for j in range(len(x)):
                out.cross[g, a, j] = _weighted_sum(z[a], x[j], weight, low, high)
            for b in range(len(z)):
                out.information[g, a, b] = _weighted_sum(z[a], z[b], weight, low, high)


def sites_at(surrogate: Surrogate, coef: np.ndarray, scale: float) -> Sites:
    """What the surrogate, times `scale`, says of each group's effect at these coefficients."""
    pull = np.empty(surrogate.pull.shape)
    _shift_pulls(surrogate.pull, surrogate.cross, coef, scale, pull)
    return Sites(pull, surrogate.information if scale == 1 else scale * surrogate.information)


@lean_kernel
def _shift_pulls(
    pull: np.ndarray, cross: np.ndarray, coef: np.ndarray, scale: float, out: np.ndarray
) -> None:
    for g in range(len(pull)):
        for a in range(pull.shape[1]):
            total = pull[g, a]
            for j in range(len(coef)):
                total -= cross[g, a, j] * coef[j]
            out[g, a] = scale * total
