"""Normal components under a normal-inverse-Wishart prior.

Outcomes are whitened, so that the prior has mean 0 and an identity scale. A record's second block
holds a lower triangular R and a vector c. With q = |R y - c|^2, its log density at y is

    LEVEL - POWER * log(1 + SHRINK * q)    after `refresh`: the predictive, a Student t;
    LEVEL - q / 2                          after `draw_atom`: one normal drawn from the posterior.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from skdirichlet._numerics.compile import inlined, lean_kernel, subroutine
from skdirichlet._numerics.stream import Stream, gamma, normal
from skdirichlet._numerics.vector_math import log
from skdirichlet.cluster._model.records import (
    COUNT,
    HEAD,
    LEVEL,
    MARGINAL,
    POWER,
    SHRINK,
    WEIGHT,
    Base,
    record_width,
)


def make_base(d: int, kappa: float, df: float, n_rows: int) -> Base:
    """The prior, ready for components of up to `n_rows` rows."""
    n = np.arange(n_rows + 32.0)  # proposals use up to 26 imaginary rows
    constants = -d / 2 * (n * np.log(np.pi) + np.log1p(n / kappa))
    for a in range(d):
        constants += special.gammaln((df + n - a) / 2) - special.gammaln((df - a) / 2)
    return Base(d, float(kappa), float(df), constants)


@subroutine
def factorise(d: int, table: np.ndarray, slot: int, per_row: float, ridge: float) -> float:
    """Set R and c so that R'R inverts a scatter matrix and c = R mean; return its log determinant.

    From a record's sums S and s, the mean is s * per_row and the matrix is ridge * I + S - s mean'.
    With no ridge, the result is not finite unless that is positive definite.
    """
    width, log_det = d + 1, 0.0
    root = HEAD + d * width
    for a in range(d):  # Cholesky's factor, with its diagonal inverted
        mean = table[slot, HEAD + a * width + d] * per_row
        for b in range(a + 1):
            entry = table[slot, HEAD + a * width + b] - mean * table[slot, HEAD + b * width + d]
            for c in range(b):
                entry -= table[slot, root + a * width + c] * table[slot, root + b * width + c]
            if b < a:
                table[slot, root + a * width + b] = entry * table[slot, root + b * width + b]
            else:
                pivot = ridge + max(entry, 0.0)
                log_det += math.log(pivot)
                table[slot, root + a * width + a] = 1 / math.sqrt(pivot)
    for a in range(d):  # its inverse
        at, shift = root + a * width, 0.0
        for b in range(a + 1):
            if b < a:
                entry = 0.0
                for c in range(b, a):
                    entry += table[slot, at + c] * table[slot, root + c * width + b]
                table[slot, at + b] = -entry * table[slot, at + a]
            shift += table[slot, at + b] * table[slot, HEAD + b * width + d]
        table[slot, at + d] = shift * per_row
    return log_det


@lean_kernel
def refresh(base: Base, table: np.ndarray, slot: int) -> None:
    """Turn a record's count and sums into its predictive and log marginal likelihood."""
    n = table[slot, COUNT]
    per_row, constant = 1 / (base.kappa + n), base.constants[int(n)]
    log_det = factorise(base.d, table, slot, per_row, 1.0)
    table[slot, WEIGHT] = n
    table[slot, LEVEL] = base.constants[int(n) + 1] - constant - log_det / 2
    table[slot, POWER] = (base.df + n + 1) / 2
    table[slot, SHRINK] = 1 / (1 + per_row)
    table[slot, MARGINAL] = constant - (base.df + n) / 2 * log_det


@subroutine
def draw_atom(base: Base, table: np.ndarray, slot: int, stream: Stream) -> None:
    """Replace a refreshed record's predictive by a normal from its posterior (Bartlett)."""
    d, n = base.d, table[slot, COUNT]
    root, level = HEAD + d * (d + 1), -d / 2 * math.log(2 * math.pi)
    for a in range(d - 1, -1, -1):
        at = root + a * (d + 1)
        scale = math.sqrt(2 * gamma(stream, (base.df + n - d + 1 + a) / 2) + 1e-300)
        for c in range(d + 1):
            table[slot, at + c] *= scale
        for b in range(a + 1):
            noise, above = normal(stream), root + b * (d + 1)
            if b == a:
                table[slot, at + d] += noise / math.sqrt(base.kappa + n)
            else:
                table[slot, at + d] += noise * table[slot, above + d]
                for c in range(b + 1):
                    table[slot, at + c] += noise * table[slot, above + c]
        level += math.log(table[slot, at + a])
    table[slot, LEVEL], table[slot, POWER] = level, 0.0


def atom_blocks(d: int, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each record's R and c."""
    block = table[:, HEAD + d * (d + 1) : record_width(d)].reshape(-1, d, d + 1)
    return np.tril(block[:, :, :d]), block[:, :, d]


@inlined
def distance(d: int, table: np.ndarray, slot: int, values: np.ndarray, row: int) -> float:
    """q, at one row."""
    if d == 1:
        return (table[slot, HEAD + 2] * values[row, 0] - table[slot, HEAD + 3]) ** 2
    total = 0.0
    for a in range(d):
        at = HEAD + (d + a) * (d + 1)
        term = -table[slot, at + d]
        for b in range(a + 1):
            term += table[slot, at + b] * values[row, b]
        total += term * term
    return total


@inlined
def log_predictive(d: int, table: np.ndarray, slot: int, values: np.ndarray, row: int) -> float:
    """A refreshed record's log density at one row."""
    spread = 1 + table[slot, SHRINK] * distance(d, table, slot, values, row)
    return table[slot, LEVEL] - table[slot, POWER] * log(spread)


@subroutine
def log_density_at(
    table: np.ndarray, slot: int, values: np.ndarray, coordinate: np.ndarray, out: np.ndarray
) -> None:
    """Fill `out` with a record's log density at the first `values` (outcome, point)."""
    d, size = len(values), len(out)
    level, power, shrink = table[slot, LEVEL], table[slot, POWER], table[slot, SHRINK]
    if d == 1 and power == 0.0:
        root, shift = table[slot, HEAD + 2], table[slot, HEAD + 3]
        for i in range(size):
            out[i] = level - 0.5 * (root * values[0, i] - shift) ** 2
        return
    for i in range(size):
        out[i] = 0.0
    for a in range(d):
        at = HEAD + (d + a) * (d + 1)
        shift, diagonal = table[slot, at + d], table[slot, at + a]
        for i in range(size):
            coordinate[i] = diagonal * values[a, i] - shift
        for b in range(a):
            entry = table[slot, at + b]
            for i in range(size):
                coordinate[i] += entry * values[b, i]
        for i in range(size):
            out[i] += coordinate[i] * coordinate[i]
    if power == 0.0:
        for i in range(size):
            out[i] = level - 0.5 * out[i]
    else:
        for i in range(size):
            out[i] = level - power * log(1 + shrink * out[i])
