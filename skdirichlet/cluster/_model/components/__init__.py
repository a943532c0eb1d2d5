"""What samplers and estimators may ask of a component, whatever its family.

`NORMAL` has its own mean and covariance, and `LOCATION` its own mean alone; see `normal`. `POISSON`
and `CATEGORY` are in `discrete`. A family plugs into the first four kernels here.
"""

from __future__ import annotations

import numpy as np

from skdirichlet._numerics.compile import inlined, lean_kernel, subroutine
from skdirichlet._numerics.stream import Stream, stream_of
from skdirichlet.cluster._model.components import discrete, normal
from skdirichlet.cluster._model.records import (
    COUNT,
    END,
    HEAD,
    LOCATION,
    NORMAL,
    POWER,
    WEIGHT,
    Base,
    record_width,
)


def make_base(family: int, d: int, kappa: float, df: float, n_rows: int) -> Base:
    """The prior, ready for components of up to `n_rows` rows."""
    n = np.arange(n_rows + 32.0 if family == NORMAL else 0.0)  # proposals add 26 imaginary rows
    return Base(family, d, float(kappa), float(df), normal.constants(d, kappa, df, n))


def with_kappa(base: Base, kappa: float) -> Base:
    """The same prior on normals, with another `kappa`."""
    n = np.arange(len(base.constants))
    change = base.d / 2 * np.log((1 + n / base.kappa) / (1 + n / kappa))
    return base._replace(kappa=float(kappa), constants=base.constants + change)


@lean_kernel
def refresh(base: Base, table: np.ndarray, slot: int) -> None:
    """Turn a record's count and sums into its predictive and its log marginal likelihood."""
    if base.family == NORMAL:
        normal.refresh(base, table, slot)
    elif base.family == LOCATION:
        normal.refresh_location(base, table, slot)
    else:
        discrete.refresh(base, table, slot)


@subroutine
def draw_atom(base: Base, table: np.ndarray, slot: int, stream: Stream) -> None:
    """Replace a refreshed record's predictive by one distribution from its posterior."""
    if base.family == NORMAL:
        normal.draw_atom(base, table, slot, stream)
    elif base.family == LOCATION:
        normal.draw_location(table, slot, stream)
    else:
        discrete.draw_atom(base, table, slot, stream)


@inlined
def log_predictive(d: int, table: np.ndarray, slot: int, values: np.ndarray, row: int) -> float:
    """A refreshed record's log density at one row."""
    if table[slot, POWER] < 0:
        return discrete.log_density(table, slot, values[row, 0], values[row, d - 1])
    return normal.log_predictive(d, table, slot, values, row)


@subroutine
def log_density_at(
    table: np.ndarray, slot: int, values: np.ndarray, coordinate: np.ndarray, out: np.ndarray
) -> None:
    """Fill `out` with a record's log density at the first `values` (value, point)."""
    if table[slot, POWER] >= 0:
        normal.log_density_at(table, slot, values, coordinate, out)
        return
    for i in range(len(out)):
        out[i] = discrete.log_density(table, slot, values[0, i], values[len(values) - 1, i])


@lean_kernel
def refresh_all(base: Base, records: np.ndarray) -> None:
    """`refresh` for every record. That sets each `WEIGHT` to the record's rows."""
    for slot in range(len(records)):
        refresh(base, records, slot)


def empty_tables(
    base: Base, n_tables: int, n_slots: int, concentration: np.ndarray | float
) -> np.ndarray:
    """Mixtures with no rows."""
    tables = np.zeros((n_tables, n_slots, record_width(base.d)))
    refresh(base, tables[0], 0)
    tables[:, 0] = tables[0, 0]
    tables[:, 0, WEIGHT], tables[:, 0, END] = concentration, 1
    return tables


@lean_kernel
def _draw_atoms(base: Base, table: np.ndarray, stream: Stream) -> None:
    for slot in range(len(table)):
        draw_atom(base, table, slot, stream)


def draw_atoms(base: Base, table: np.ndarray, rng: np.random.Generator) -> None:
    """`draw_atom` for every record."""
    _draw_atoms(base, table, stream_of(rng))


def category_records(
    base: Base, totals: np.ndarray, concentration: float
) -> tuple[np.ndarray, np.ndarray]:
    """The clusters' tables end to end, and their lengths, from their counts (cluster, category)."""
    counts = np.column_stack([np.zeros(len(totals)), totals])
    kept = (counts > 0) | (np.arange(counts.shape[1]) == 0)
    records, category = np.zeros((kept.sum(), record_width(1))), kept.nonzero()[1] - 1
    for field, power in ((COUNT, 0), (HEAD + 1, 1), (HEAD, 2)):
        records[:, field] = counts[kept] * category**power
    refresh_all(base, records)
    records[category < 0, WEIGHT] = concentration
    return records, kept.sum(axis=1)
