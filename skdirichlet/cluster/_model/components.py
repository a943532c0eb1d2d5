"""Normal components under a normal-inverse-Wishart prior, as records in a table.

Outcomes are whitened, so that the prior has mean 0 and an identity scale. A mixture is a table with
one record a row. Record 0 holds no data: it stands for every component not yet used, its `WEIGHT`
is the concentration, and its `END` is the first record past those in use. Any other record with a
`COUNT` of 0 is a free slot. `MASS` is a weight drawn for the length of one move, and `MARGINAL` is
the log marginal likelihood of the record's rows.

After its named fields a record has two d by (d + 1) blocks, lower triangular but for the last
column. The first holds the sums of products and the sums of its rows. The second holds a matrix R
and a vector c, and with q = |R y - c|^2 the record's log density at y is

    LEVEL - POWER * log(1 + SHRINK * q)    after `refresh`: the predictive law, a Student t;
    LEVEL - q / 2                          after `draw_atom`: one normal drawn from the posterior.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from skdirichlet._numerics.compile import inlined, lean_kernel, subroutine
from skdirichlet._numerics.stream import Stream, gamma, normal, stream_of
from skdirichlet._numerics.vector_math import log

COUNT, WEIGHT, LEVEL, POWER, SHRINK, MARGINAL, MASS, END, HEAD = range(9)
NEGLIGIBLE = 1e-3  # a weight, in rows


class Crowded(Exception):
    """A table has no free slot. The caller repeats the step, from its seed, with a larger one."""


class Base(NamedTuple):
    """The prior of a component in d dimensions.

    `constants[n]` is the part of the log marginal likelihood of n rows that depends on n alone.
    """

    d: int
    kappa: float
    df: float
    constants: np.ndarray


def make_base(d: int, kappa: float, df: float, n_rows: int) -> Base:
    """The prior, ready for components of up to `n_rows` rows."""
    n = np.arange(n_rows + 32.0)  # proposals use a few imaginary rows
    constants = -d / 2 * (n * np.log(np.pi) + np.log1p(n / kappa))
    for a in range(d):
        constants += special.gammaln((df + n - a) / 2) - special.gammaln((df - a) / 2)
    return Base(d, float(kappa), float(df), constants)


def record_width(d: int) -> int:
    """The numbers in a record."""
    return HEAD + 2 * d * (d + 1)


def empty_tables(
    base: Base, n_tables: int, n_slots: int, concentration: np.ndarray | float
) -> np.ndarray:
    """Mixtures with no rows."""
    tables = np.zeros((n_tables, n_slots, record_width(base.d)))
    refresh(base, tables[0], 0)
    tables[:, 0] = tables[0, 0]
    tables[:, 0, WEIGHT], tables[:, 0, END] = concentration, 1
    return tables


@inlined
def add_moments(
    d: int, table: np.ndarray, slot: int, values: np.ndarray, row: int, sign: float
) -> None:
    """Add a row to a record's sums, or take it out."""
    if d == 1:  # loops of length 1 cost more than their body
        table[slot, HEAD] += sign * values[row, 0] ** 2
        table[slot, HEAD + 1] += sign * values[row, 0]
        return
    for a in range(d):
        at, value = HEAD + a * (d + 1), sign * values[row, a]
        table[slot, at + d] += value
        for b in range(a + 1):
            table[slot, at + b] += value * values[row, b]


@inlined
def clear_moments(d: int, table: np.ndarray, slot: int) -> None:
    """Set a record's sums to 0."""
    for at in range(d * (d + 1)):
        table[slot, HEAD + at] = 0.0


@inlined
def free_slot(d: int, table: np.ndarray) -> int:
    """The first record not in use, cleared. The caller gives it a count."""
    slot, end = 1, int(table[0, END])
    while slot < end and table[slot, COUNT] > 0:
        slot += 1
    if slot == len(table):
        raise Crowded
    table[0, END], table[slot, COUNT] = max(end, slot + 1), 0.0
    for field in range(HEAD, table.shape[1]):
        table[slot, field] = 0.0
    return slot


@inlined
def copy_record(table: np.ndarray, source: int, target: int) -> None:
    """Copy a record within a table."""
    for field in range(table.shape[1]):
        table[target, field] = table[source, field]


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
    """Turn a record's count and sums into its predictive law and log marginal likelihood."""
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
    """Replace a refreshed record's law by a normal from its posterior, by Bartlett's factor."""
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


@lean_kernel
def _draw_atoms(base: Base, table: np.ndarray, stream: Stream) -> None:
    for slot in range(len(table)):
        draw_atom(base, table, slot, stream)


def draw_atoms(base: Base, table: np.ndarray, rng: np.random.Generator) -> None:
    """`draw_atom` for every record."""
    _draw_atoms(base, table, stream_of(rng))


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


def break_sticks(mass: float, concentration: float, rng: np.random.Generator) -> np.ndarray:
    """Pieces of `mass` rows' worth of a Dirichlet process, and last what is left of it.

    So little is left that two rows would seldom meet in it. That part keeps the predictive law of
    all its atoms, so no mass is lost.
    """
    n_pieces = int(concentration * math.log(max(mass / NEGLIGIBLE, 1))) + 2
    left = np.exp(-np.cumsum(rng.standard_exponential(n_pieces)) / concentration)
    return mass * (np.append(1.0, left) - np.append(left, 0.0))


def draw_mixture(base: Base, table: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One distribution from the posterior of a mixture, as a table whose weights sum to 1.

    Its records are atoms but for the last, which is record 0.
    """
    used, concentration = table[table[:, COUNT] > 0], max(table[0, WEIGHT], 1e-12)
    unused = break_sticks(rng.standard_gamma(concentration), concentration, rng)
    atoms = np.concatenate([used, np.repeat(table[:1], len(unused), axis=0)])
    weights = np.append(rng.standard_gamma(used[:, WEIGHT]), unused)
    atoms[:, WEIGHT] = weights / weights.sum()
    draw_atoms(base, atoms[:-1], rng)
    return atoms
