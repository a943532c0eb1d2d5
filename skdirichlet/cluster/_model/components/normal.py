"""Normal components under a normal-inverse-Wishart prior.

Outcomes are whitened, so that the prior has mean 0 and an identity scale. A record's second block
holds a lower triangular R and a vector c. With q = |R y - c|^2, its log density at y is

    LEVEL - POWER * log(1 + SHRINK * q)    after `refresh`: the predictive, a Student t;
    LEVEL - q / 2                          after `draw_atom`: one normal drawn from the posterior.

The family `LOCATION` has one outcome, scaled so that every component's variance is 1. Its
predictive is normal too.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from skdirichlet._numerics.compile import inlined, subroutine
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


def constants(d: int, kappa: float, df: float, n: np.ndarray) -> np.ndarray:
    """The part of the log marginal likelihood of n rows that depends on n alone."""
    found = -d / 2 * (n * np.log(np.pi) + np.log1p(n / kappa))
    for a in range(d):
        found += special.gammaln((df + n - a) / 2) - special.gammaln((df - a) / 2)
    return found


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


@inlined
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


@inlined
def draw_atom(base: Base, table: np.ndarray, slot: int, stream: Stream) -> None:
    """Replace a refreshed record's predictive by a normal from its posterior (Bartlett)."""
    d, n, per_row = base.d, table[slot, COUNT], max(1 / table[slot, SHRINK] - 1, 0.0)
    root, level = HEAD + d * (d + 1), -d / 2 * math.log(2 * math.pi)
    for a in range(d - 1, -1, -1):
        at = root + a * (d + 1)
        scale = math.sqrt(2 * gamma(stream, (base.df + n - d + 1 + a) / 2) + 1e-300)
        for c in range(d + 1):
            table[slot, at + c] *= scale
        for b in range(a + 1):
            noise, above = normal(stream), root + b * (d + 1)
            if b == a:
                table[slot, at + d] += noise * math.sqrt(per_row)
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
    q, power = distance(d, table, slot, values, row), table[slot, POWER]
    return table[slot, LEVEL] - (power * log(1 + table[slot, SHRINK] * q) if power else q / 2)


@inlined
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


@inlined
def refresh_location(base: Base, table: np.ndarray, slot: int) -> None:
    """`refresh`, for a known variance."""
    n, total = table[slot, COUNT], table[slot, HEAD + 1]
    mean, shrink = total / (base.kappa + n), 1 / (1 + 1 / (base.kappa + n))
    table[slot, HEAD + 2], table[slot, HEAD + 3] = math.sqrt(shrink), math.sqrt(shrink) * mean
    table[slot, WEIGHT], table[slot, POWER], table[slot, SHRINK] = n, 0.0, shrink
    table[slot, LEVEL] = math.log(shrink / (2 * math.pi)) / 2
    table[slot, MARGINAL] = (
        -(n * math.log(2 * math.pi) + math.log1p(n / base.kappa) + table[slot, HEAD] - mean * total)
        / 2
    )


@inlined
def draw_location(table: np.ndarray, slot: int, stream: Stream) -> None:
    """`draw_atom`, for a known variance."""
    shrink = table[slot, SHRINK]
    table[slot, HEAD + 2] /= math.sqrt(shrink)
    table[slot, HEAD + 3] += normal(stream) * math.sqrt(1 - shrink)
    table[slot, HEAD + 3] /= math.sqrt(shrink)
    table[slot, LEVEL] -= math.log(shrink) / 2


def shifted(records: np.ndarray, shifts: np.ndarray | float) -> np.ndarray:
    """A copy of one outcome's records, whose distributions, but not sums, lie that much higher."""
    records = records.copy()
    records[..., HEAD + 3] += records[..., HEAD + 2] * shifts
    return records


def rescaled(records: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The same, for values that are multiplied by `scale`."""
    records = records.copy()
    records[..., HEAD + 2] /= scale
    records[..., LEVEL] -= np.log(scale)
    return records


def shift_sums(records: np.ndarray, shift: float) -> None:
    """Change one outcome's sums as if `shift` were added to every row."""
    count, total = records[:, COUNT], records[:, HEAD + 1]
    records[:, HEAD] += shift * (2 * total + count * shift)
    records[:, HEAD + 1] += count * shift


def sums(records: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For one outcome, each record's count of rows, their sum, and their sum of squares."""
    return records[..., COUNT], records[..., HEAD + 1], records[..., HEAD]
