"""A quadratic stand-in for the log-likelihood, through which a group enters by a few sums.

Each row's log-likelihood is replaced by `pull * eta - weight * eta^2 / 2`: a weighted linear model.
For the linear family that is exact. For the others it only shapes proposals, and every use is
corrected against the real likelihood, so a poor fit costs time and never accuracy.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from skdirichlet._numerics.compile import lean_kernel
from skdirichlet.regression._model.model import Model
from skdirichlet.regression._model.rows import Rows

# Sums give a log-likelihood as a difference, whose rounding error is 1e-16 of its largest term.
# Past this size, the rows are read instead.
LARGEST_TERM = 1e11
_STEP = 1e-4  # of the difference that gives a row's curvature


class Surrogate(NamedTuple):
    """Sums over rows, with W the weights and r the pulls net of the offset."""

    gram: np.ndarray  # x'Wx
    coef_pull: np.ndarray  # x'r
    cross: np.ndarray  # z'Wx, by group
    information: np.ndarray  # z'Wz, by group
    pull: np.ndarray  # z'r, by group
    square: float  # r' inverse(W) r


class Sites(NamedTuple):
    """Each group's surrogate at fixed coefficients: `pull.b - b'information b / 2`."""

    pull: np.ndarray
    information: np.ndarray


class Working(NamedTuple):
    """The weighted linear model that a surrogate stands for, row by row."""

    weight: np.ndarray
    response: np.ndarray

    @classmethod
    def of(cls, expansion: np.ndarray) -> Working:
        weight, pull, _ = expansion
        return cls(weight.copy(), pull / np.maximum(weight, 1e-300))


def expand(model: Model, eta: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    """Each row's weight and pull, from the second-order expansion about eta, and then eta."""
    rows, family = model.rows, model.family
    if family.is_gaussian:
        return np.array([rows.weight, rows.weight * rows.y, eta])
    score, beyond = (family.terms(rows.y, at, parameters)[1] for at in (eta, eta + _STEP))
    curvature = np.maximum((score - beyond) / _STEP, 1e-10)
    return np.array([rows.weight * curvature, rows.weight * (score + curvature * eta), eta])


class MeanExpansion:
    """The quadratic that fits best over some draws: it has their mean curvature and mean score."""

    def __init__(self) -> None:
        self._total: Any = 0.0
        self._count = 0

    def add(self, expansion: np.ndarray) -> None:
        weight, pull, eta = expansion
        pull -= weight * eta
        self._total, self._count = self._total + expansion, self._count + 1

    def mean(self) -> np.ndarray:
        """Laid out as `expand` gives it."""
        weight, pull, eta = mean = self._total / self._count
        pull += weight * eta
        return mean


def summarise(rows: Rows, weight: np.ndarray, pull: np.ndarray) -> Surrogate:
    """The surrogate with these weights and pulls."""
    x, z, firsts, pull = rows.x, rows.z, rows.starts[:-1], pull - weight * rows.offset
    gram = np.empty((len(x), len(x)))
    cross, information = (np.empty((len(firsts), len(z), len(by))) for by in (x, z))
    for j, column in enumerate(x):  # a column at a time, so that no copy of x is made
        weighted = weight * column
        gram[j, : j + 1] = gram[: j + 1, j] = np.einsum("ki,i->k", x[: j + 1], weighted)
        cross[:, :, j] = np.add.reduceat(z * weighted, firsts, axis=1).T
    for a, column in enumerate(z):
        information[:, a] = np.add.reduceat(z * (weight * column), firsts, axis=1).T
    by_group = np.ascontiguousarray(np.add.reduceat(z * pull, firsts, axis=1).T)
    square = float(np.sum(pull * pull / np.maximum(weight, 1e-300)))
    return Surrogate(gram, np.einsum("ji,i->j", x, pull), cross, information, by_group, square)


def net_of_offset(
    surrogate: Surrogate, rows: Rows, working: Working, coef_pull: np.ndarray | None = None
) -> Surrogate:
    """The same surrogate for rows with another offset. Its `coef_pull` is stale unless given."""
    pull = np.empty(surrogate.pull.shape)
    square = _sum_residuals(rows, working, pull)
    coef_pull = surrogate.coef_pull if coef_pull is None else coef_pull
    return Surrogate(
        surrogate.gram, coef_pull, surrogate.cross, surrogate.information, pull, square
    )


@lean_kernel
def _sum_residuals(rows: Rows, working: Working, pull: np.ndarray) -> float:
    (weight, response), offset, square = working, rows.offset, 0.0
    for i in range(len(offset)):
        square += weight[i] * (response[i] - offset[i]) ** 2
    for a in range(len(rows.z)):
        for g in range(len(pull)):
            total = 0.0
            for i in range(np.uintp(rows.starts[g]), np.uintp(rows.starts[g + 1])):
                total += weight[i] * (response[i] - offset[i]) * rows.z[a, i]
            pull[g, a] = total
    return square


def sites_at(surrogate: Surrogate, coef: np.ndarray, scale: float) -> Sites:
    """What the surrogate, times `scale`, says of each group's effect at these coefficients."""
    pull = np.empty(surrogate.pull.shape)
    _net_pull(surrogate.pull, surrogate.cross, coef, scale, pull)
    return Sites(pull, surrogate.information if scale == 1 else scale * surrogate.information)


@lean_kernel
def _net_pull(
    pull: np.ndarray, cross: np.ndarray, coef: np.ndarray, scale: float, out: np.ndarray
) -> None:
    for g in range(len(pull)):
        for a in range(pull.shape[1]):
            rest = pull[g, a]
            for j in range(len(coef)):
                rest -= cross[g, a, j] * coef[j]
            out[g, a] = scale * rest
