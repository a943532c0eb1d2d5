"""The Gibbs update of one Dirichlet process mixture: which component each of its rows is in.

Between steps the components' weights, means and covariances are integrated out, and each record in
use is refreshed. `members` lists the mixture's rows.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import inlined, subroutine
from skdirichlet._numerics.stream import Stream, accept, gamma, uniform
from skdirichlet.cluster._model.components import (
    COUNT,
    END,
    MASS,
    WEIGHT,
    Base,
    add_moments,
    clear_moments,
    distance,
    draw_atom,
    free_slot,
    refresh,
)
from skdirichlet.cluster._model.points import BLOCK, Points, choose_records, weigh_records


class Rows(NamedTuple):
    """Whitened residuals, and the slot of each row's component.

    A rounded row's exact value lies in the cell about `centres[row]` with edges `steps`. With no
    `steps` the values are held fixed, and `centres` is not read.
    """

    values: np.ndarray
    centres: np.ndarray
    labels: np.ndarray
    steps: np.ndarray

    def fixed(self) -> Rows:
        """The same rows, with their values held."""
        return Rows(self.values, self.centres, self.labels, self.steps[:0])


@inlined
def jitter(table: np.ndarray, rows: Rows, row: int, previous: np.ndarray, stream: Stream) -> None:
    """Move a rounded row's exact value. Its record must hold an atom.

    Target: that atom's normal law, cut to the row's cell.
    Proposal: uniform in the cell.
    Ratio: the atom's density at the new value over that at the `previous` one.
    """
    values, centres, labels, steps = rows
    d = values.shape[1]
    before = distance(d, table, labels[row], values, row)
    for a in range(d):
        previous[a], values[row, a] = values[row, a], centres[row, a]
    for edge in range(len(steps)):
        along = uniform(stream) - 0.5
        for a in range(d):
            values[row, a] += along * steps[edge, a]
    if not accept(stream, (before - distance(d, table, labels[row], values, row)) / 2):
        for a in range(d):
            values[row, a] = previous[a]


@subroutine
def scan(
    base: Base,
    table: np.ndarray,
    rows: Rows,
    members: np.ndarray,
    block: Points,
    stream: Stream,
) -> None:
    """Leave the posterior of the labels invariant, by a Gibbs update of each row.

    The components in use get weights and atoms, and the rest of the process stays integrated out,
    in record 0. A row alone in its component first returns it there, and a row that picks record 0
    breaks a new component off it. So nothing is truncated, and between those rare events rows are
    independent and can be drawn a block at a time. The direction is random, so that with fixed
    values the update is reversible.
    """
    d, concentration, values, labels = base.d, table[0, WEIGHT], rows.values, rows.labels
    table[0, MASS] = gamma(stream, concentration) + 1e-300
    for slot in range(1, int(table[0, END])):
        table[slot, MASS] = 0.0
        if table[slot, COUNT] > 0:
            table[slot, MASS] = gamma(stream, table[slot, COUNT]) + 1e-300
            draw_atom(base, table, slot, stream)
            clear_moments(d, table, slot)
    n = len(members)
    at, step = (0, 1) if uniform(stream) < 0.5 else (n - 1, -1)
    size = i = 0
    for done in range(n):
        row = members[at]
        old = labels[row]
        table[old, COUNT] -= 1
        if table[old, COUNT] == 0:
            table[0, MASS] += table[old, MASS]
            table[old, MASS], size = 0.0, 0
        if i >= size:
            size, i = min(BLOCK, n - done, 16 + n // 8), 0
            for ahead in range(size):
                for a in range(d):
                    block.values[a, ahead] = values[members[at + step * ahead], a]
            weigh_records(table, block, size)
            choose_records(table, block, size, stream)
        slot = int(block.chosen[i])
        if slot == 0:
            slot, size = free_slot(d, table), 0
            table[slot, COUNT] = 1.0
            add_moments(d, table, slot, values, row, 1.0)
            refresh(base, table, slot)
            draw_atom(base, table, slot, stream)
            clear_moments(d, table, slot)
            kept = math.exp(math.log(1 - uniform(stream)) / concentration)
            table[slot, COUNT], table[slot, MASS] = 0.0, max(table[0, MASS] * (1 - kept), 1e-300)
            table[0, MASS] = table[0, MASS] * kept + 1e-300
        labels[row] = slot
        if len(rows.steps):
            jitter(table, rows, row, block.previous, stream)
        table[slot, COUNT] += 1
        add_moments(d, table, slot, values, row, 1.0)
        at, i = at + step, i + 1
    end = 1
    for slot in range(1, int(table[0, END])):
        if table[slot, COUNT] > 0:
            refresh(base, table, slot)
            end = slot + 1
    table[0, END] = end
