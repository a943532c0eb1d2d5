"""A quadratic approximation of the log-likelihood, through which a group enters by a few sums.

Each row's log-likelihood is replaced by `linear * eta - weight * eta^2 / 2`: a weighted linear
model. For the linear family that is exact. For the others it only shapes proposals, and every use
is corrected against the real likelihood, so a poor fit costs time and never accuracy.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from skdirichlet._numerics.compile import lean_kernel
from skdirichlet.regression._model.families.gaussian import LARGEST_TERM
from skdirichlet.regression._model.model import Model
from skdirichlet.regression._model.rows import Likelihood, Rows

# Past this, rounding would show in the moves that only sums can make: see `LARGEST_TERM`.
_HOPELESS_TERM = 1e13


class Quadratic(NamedTuple):
    """Sums over rows, with W the weights and r the linear terms net of the offset."""

    gram: np.ndarray  # x'Wx
    coef_linear: np.ndarray  # x'r
    cross: np.ndarray  # z'Wx, by group
    information: np.ndarray  # z'Wz, by group
    linear: np.ndarray  # z'r, by group
    square: float  # r' inverse(W) r


class Sites(NamedTuple):
    """Each group's quadratic at fixed coefficients: `linear.b - b'information b / 2`."""

    linear: np.ndarray
    information: np.ndarray


class Working(NamedTuple):
    """The weighted linear model that a quadratic stands for, row by row."""

    weight: np.ndarray
    response: np.ndarray

    @classmethod
    def of(cls, expansion: np.ndarray) -> Working:
        weight, linear, _ = expansion
        return cls(weight.copy(), linear / np.maximum(weight, 1e-300))


def is_exact(model: Model) -> bool:
    """Whether the quadratic is the likelihood itself, so that a few sums replace the rows."""
    return model.family.is_gaussian


class LostToRounding(Exception):
    """The effects are so much larger than the noise that a quadratic's sums cancel."""


@register_jitable
def sums_serve(likelihood: Likelihood, quadratic: Quadratic) -> bool:
    """Whether they give the log-likelihood, so that no row need be read."""
    return likelihood.exact and likelihood.scale * quadratic.square < LARGEST_TERM


def check_rounding(likelihood: Likelihood, quadratic: Quadratic) -> None:
    if likelihood.exact and not likelihood.scale * quadratic.square < _HOPELESS_TERM:
        raise LostToRounding


def recentred(model: Model) -> tuple[Model, np.ndarray]:
    """The same model with its coefficients measured from their least-squares fit, and that fit.

    An exact quadratic's sums are then of residuals, however much the features explain.
    """
    rows = model.rows
    if not is_exact(model):
        return model, np.zeros(model.n_coef)
    pooled = rows._replace(z=rows.z[:0], starts=rows.starts[[0, -1]])
    sums = summarise(pooled, rows.weight, rows.weight * rows.y)
    origin = np.linalg.lstsq(sums.gram, sums.coef_linear, rcond=1e-10)[0]
    rows = rows._replace(y=rows.y - np.einsum("j,ji->i", origin, rows.x))
    prior = model.prior._replace(coef_mean=model.prior.coef_mean - origin)
    return replace(model, rows=rows, prior=prior), origin


def expand(model: Model, eta: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    """Each row's weight and linear term, from the expansion about eta, and then eta."""
    rows, family = model.rows, model.family
    if family.is_gaussian:
        return np.array([rows.weight, rows.weight * rows.y, eta])
    score = family.terms(rows.y, eta, parameters)[1]
    curvature = np.maximum(family.curvature(rows.y, eta, parameters, score), 1e-10)
    return np.array([rows.weight * curvature, rows.weight * (score + curvature * eta), eta])


class MeanExpansion:
    """The quadratic that fits best over some draws: it has their mean curvature and mean score."""

    def __init__(self) -> None:
        self._total: Any = 0.0
        self._count = 0

    def add(self, expansion: np.ndarray) -> None:
        weight, linear, eta = expansion
        linear -= weight * eta
        self._total, self._count = self._total + expansion, self._count + 1

    def mean(self) -> np.ndarray:
        """Laid out as `expand` gives it."""
        weight, linear, eta = mean = self._total / self._count
        linear += weight * eta
        return mean


def summarise(rows: Rows, weight: np.ndarray, linear: np.ndarray) -> Quadratic:
    """The quadratic with these weights and linear terms."""
    x, z, firsts, linear = rows.x, rows.z, rows.starts[:-1], linear - weight * rows.offset
    gram = np.empty((len(x), len(x)))
    cross, information = (np.empty((len(firsts), len(z), len(by))) for by in (x, z))
    for j, column in enumerate(x):  # a column at a time, so that no copy of x is made
        weighted = weight * column
        gram[j, : j + 1] = gram[: j + 1, j] = np.einsum("ki,i->k", x[: j + 1], weighted)
        cross[:, :, j] = np.add.reduceat(z * weighted, firsts, axis=1).T
    for a, column in enumerate(z):
        information[:, a] = np.add.reduceat(z * (weight * column), firsts, axis=1).T
    by_group = np.ascontiguousarray(np.add.reduceat(z * linear, firsts, axis=1).T)
    square = float(np.sum(linear * linear / np.maximum(weight, 1e-300)))
    return Quadratic(gram, np.einsum("ji,i->j", x, linear), cross, information, by_group, square)


def net_of_offset(
    quadratic: Quadratic, rows: Rows, working: Working, coef_linear: np.ndarray | None = None
) -> Quadratic:
    """The same quadratic for rows with another offset. Its `coef_linear` is stale unless given."""
    linear = np.empty(quadratic.linear.shape)
    square = _sum_residuals(rows, working, linear)
    coef_linear = quadratic.coef_linear if coef_linear is None else coef_linear
    return Quadratic(
        quadratic.gram, coef_linear, quadratic.cross, quadratic.information, linear, square
    )


@lean_kernel
def _sum_residuals(rows: Rows, working: Working, linear: np.ndarray) -> float:
    (weight, response), offset, square = working, rows.offset, 0.0
    for i in range(len(offset)):
        square += weight[i] * (response[i] - offset[i]) ** 2
    for a in range(len(rows.z)):
        for g in range(len(linear)):
            total = 0.0
            for i in range(np.uintp(rows.starts[g]), np.uintp(rows.starts[g + 1])):
                total += weight[i] * (response[i] - offset[i]) * rows.z[a, i]
            linear[g, a] = total
    return square


def sites_at(quadratic: Quadratic, coef: np.ndarray, scale: float) -> Sites:
    """What the quadratic, times `scale`, says of each group's effect at these coefficients."""
    linear = np.empty(quadratic.linear.shape)
    net_linear(quadratic.linear, quadratic.cross, coef, scale, linear)
    return Sites(linear, quadratic.information if scale == 1 else scale * quadratic.information)


@lean_kernel
def net_linear(
    linear: np.ndarray, cross: np.ndarray, coef: np.ndarray, scale: float, out: np.ndarray
) -> None:
    for g in range(len(linear)):
        for a in range(linear.shape[1]):
            rest = linear[g, a]
            for j in range(len(coef)):
                rest -= cross[g, a, j] * coef[j]
            out[g, a] = scale * rest
