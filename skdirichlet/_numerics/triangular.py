"""Cholesky factors and triangular solves for kernels, in place.

Each works on matrix `at` of a stack, and on the part of a vector that begins at `start`, because a
view would cost more than the arithmetic on a matrix this small.
"""

from __future__ import annotations

import math

import numpy as np

from skdirichlet._numerics.compile import ZERO, inlined, lean_kernel


@inlined
def cholesky(stack: np.ndarray, at: int, size: int) -> float:
    """Overwrite the lower triangle with its factor, and return the factor's determinant.

    A pivot lost to rounding is floored, so that the factor is always invertible.
    """
    determinant = 1.0
    for i in range(size):
        for j in range(i + 1):
            rest = stack[at, i, j]
            for k in range(j):
                rest -= stack[at, i, k] * stack[at, j, k]
            if j < i:
                stack[at, i, j] = rest / stack[at, j, j]
            else:
                floor = 1e-15 * abs(stack[at, i, i]) + 1e-300
                stack[at, i, i] = math.sqrt(rest if rest > floor else floor)
        determinant *= stack[at, i, i]
    return determinant


@inlined
def solve_lower(stack: np.ndarray, at: int, vector: np.ndarray, start: int) -> None:
    """v <- inverse(L) v."""
    for i in range(stack.shape[1]):
        rest = vector[start + i]
        for j in range(i):
            rest -= stack[at, i, j] * vector[start + j]
        vector[start + i] = rest / stack[at, i, i]


@inlined
def solve_upper(stack: np.ndarray, at: int, vector: np.ndarray, start: int) -> None:
    """v <- inverse(L') v."""
    for i in range(stack.shape[1] - 1, -1, -1):
        vector[start + i] /= stack[at, i, i]
        for j in range(i):
            vector[start + j] -= stack[at, i, j] * vector[start + i]


@lean_kernel
def invert(stack: np.ndarray, matrix: np.ndarray, scale: float, out: np.ndarray) -> None:
    """out <- scale inverse(matrix), which is positive definite. `stack[0]` is scratch."""
    size = len(matrix)
    for i in range(size):
        for j in range(size):
            stack[0, i, j] = matrix[i, j]
    cholesky(stack, ZERO, size)
    for i in range(size):
        for j in range(size):
            out[i, j] = scale if i == j else 0.0
        solve_lower(stack, ZERO, out[i], ZERO)
        solve_upper(stack, ZERO, out[i], ZERO)
