"""A mixture as a table, with a record for each component.

Record 0 holds no data: it stands for every component not yet used, its `WEIGHT` is the
concentration, and its `END` is the first record past those in use. Any other record with a `COUNT`
of 0 is a free slot. `MASS` is a weight drawn for the length of one move, and `MARGINAL` is the log
marginal likelihood of the record's rows.

After its named fields a record has two d by (d + 1) blocks. The first holds its rows' sums of
products, lower triangular, and in the last column their sums. The second, with `LEVEL`, `POWER` and
`SHRINK`, holds its distribution, which only `components` reads.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import inlined

COUNT, WEIGHT, LEVEL, POWER, SHRINK, MARGINAL, MASS, END, HEAD = range(9)
NORMAL, LOCATION, POISSON, CATEGORY = range(4)  # the families of components


class TableFull(Exception):
    """A table has no free slot. The caller repeats the step, from its seed, with a larger one."""


class Base(NamedTuple):
    """The prior of a component whose rows have d values. `components` says what `family` means.

    `constants[n]` is the part of the log marginal likelihood of n rows that depends on n alone.
    """

    family: int
    d: int
    kappa: float
    df: float
    constants: np.ndarray


def record_width(d: int) -> int:
    """The numbers in a record."""
    return HEAD + 2 * d * (d + 1)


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
        raise TableFull
    table[0, END], table[slot, COUNT] = max(end, slot + 1), 0.0
    for field in range(HEAD, table.shape[1]):
        table[slot, field] = 0.0
    return slot


@inlined
def copy_record(table: np.ndarray, source: int, target: int) -> None:
    """Copy a record within a table."""
    for field in range(table.shape[1]):
        table[target, field] = table[source, field]


@inlined
def copy_table(source: np.ndarray, target: np.ndarray) -> None:
    """Copy the records before `END`."""
    for slot in range(int(source[0, END])):
        for field in range(source.shape[1]):
            target[slot, field] = source[slot, field]


def in_use(tables: np.ndarray) -> np.ndarray:
    """For each table and slot, whether it holds rows."""
    return (tables[:, :, COUNT] > 0) & (np.arange(tables.shape[1]) < tables[:, :1, END])
