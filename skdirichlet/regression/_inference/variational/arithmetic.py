"""Finite differences, stacks of small matrices, and Anderson's acceleration."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

_STEP = 1e-3  # long enough that rounding, and so the rows' order, hardly shows in a Hessian
_MEMORY = 6  # past iterates that an acceleration combines


@functools.cache
def stencil(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Offsets from a point, the first of them 0, and what takes values there to derivatives.

    Those are the gradient's (entry, offset) weights, and the Hessian's (entry, entry, offset).
    """
    axes, (a, b) = np.eye(size), np.triu_indices(size, 1)
    offsets = np.vstack([np.zeros(size), axes, -axes, axes[a] + axes[b]])
    centre, up, down, both = np.split(np.eye(len(offsets)), [1, 1 + size, 1 + 2 * size])
    hessian = axes[..., None] * (up + down - 2 * centre)
    hessian[a, b] = hessian[b, a] = both - up[a] - up[b] + centre
    return _STEP * offsets, (up - down) / (2 * _STEP), hessian / _STEP**2


def derivatives(
    function: Callable[[np.ndarray], np.ndarray], point: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The value, gradient and Hessian of a function of (point, entry) arrays."""
    offsets, to_gradient, to_hessian = stencil(len(point))
    values = function(point + offsets)
    changes = values - values[0]
    return float(values[0]), to_gradient @ changes, to_hessian @ changes


def clip_eigenvalues(matrix: np.ndarray, least: float, most: float = np.inf) -> np.ndarray:
    if len(matrix) < 2:
        return np.minimum(np.maximum(matrix, least), most)
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values.clip(least, most)) @ vectors.T


def invert(stack: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverses and log determinants of positive definite (row, column, ...) matrices."""
    inverse, log_determinant = stack.copy(), np.zeros(stack.shape[2:])
    for a in range(len(stack)):
        pivot = inverse[a, a].copy()
        log_determinant += np.log(pivot)
        if len(stack) > 1:
            line = inverse[a] / pivot
            inverse -= inverse[a][:, None] * line
            inverse[a] = inverse[:, a] = line
        inverse[a, a] = -1 / pivot
    return -inverse, log_determinant


def square_roots(stack: np.ndarray) -> np.ndarray:
    """Of (row, column, ...) covariances, which may be singular."""
    if len(stack) == 1:
        return np.sqrt(stack.clip(0))
    values, vectors = np.linalg.eigh(np.moveaxis(stack, (0, 1), (-2, -1)))
    roots = (vectors * np.sqrt(values.clip(0))[..., None, :]) @ vectors.mT
    return np.moveaxis(roots, (-2, -1), (0, 1))


def times(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Products of (row, column, ...) matrices."""
    return np.einsum("ab...,bc...->ac...", left, right)


def apply(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Products of (row, column, ...) matrices and (column, ...) vectors."""
    return np.einsum("ab...,b...->a...", matrix, vector)


class Anderson:
    """Speeds up a fixed-point iteration by combining its last updates (Walker and Ni 2011)."""

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self._last: tuple[np.ndarray, np.ndarray] | None = None
        self._updates: list[np.ndarray] = []
        self._residuals: list[np.ndarray] = []
        self._gram = np.empty((0, 0))

    def __call__(self, update: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """The next iterate. `residual` is the update less the present one, on a common scale."""
        last, self._last = self._last, (update, residual)
        if last is None:
            return update
        self._updates = [update - last[0], *self._updates[: _MEMORY - 1]]
        self._residuals = [residual - last[1], *self._residuals[: _MEMORY - 1]]
        count = len(self._residuals)
        gram = np.empty((count, count))
        gram[1:, 1:] = self._gram[: count - 1, : count - 1]
        gram[0] = gram[:, 0] = [each @ self._residuals[0] for each in self._residuals]
        self._gram = gram
        ridge = np.diag(1e-6 * gram.diagonal() + 1e-300)  # past residuals may be collinear
        weights = np.linalg.solve(gram + ridge, [each @ residual for each in self._residuals])
        combined = update.copy()
        for weight, each in zip(weights, self._updates, strict=True):
            combined -= weight * each
        return combined
