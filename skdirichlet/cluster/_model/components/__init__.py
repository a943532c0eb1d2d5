"""What samplers and estimators may ask of a component, whatever its family."""

from __future__ import annotations

import numpy as np

from skdirichlet._numerics.compile import lean_kernel
from skdirichlet._numerics.stream import Stream, stream_of
from skdirichlet.cluster._model.components import normal
from skdirichlet.cluster._model.records import END, WEIGHT, Base, record_width

refresh, draw_atom = normal.refresh, normal.draw_atom
log_predictive, log_density_at = normal.log_predictive, normal.log_density_at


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
