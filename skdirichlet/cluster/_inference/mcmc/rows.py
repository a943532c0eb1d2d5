"""The Gibbs update of a mixture or a pool: which component each of its rows is in.

Between steps the components' weights and atoms are integrated out, and each record in use is
refreshed. `members` lists the mixture's rows.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import ZERO, inlined, subroutine
from skdirichlet._numerics.stream import Stream, accept, gamma, uniform
from skdirichlet.cluster._model.components import draw_atom, refresh
from skdirichlet.cluster._model.components.normal import distance
from skdirichlet.cluster._model.points import BLOCK, Points, choose_records, evaluate_records
from skdirichlet.cluster._model.pool import count_fields, count_row, new_component, prior_weight
from skdirichlet.cluster._model.records import COUNT, END, MASS, Base, add_moments, clear_moments


class Rows(NamedTuple):
    """Whitened residuals, and the slot of each row's component.

    A rounded row's exact value lies in the cell about `centres[row]` with edges `steps`. With no
    `steps` the values are held fixed, and `centres` is not read. `clusters` gives each row's
    cluster in a pool, and is otherwise empty.
    """

    values: np.ndarray
    centres: np.ndarray
    labels: np.ndarray
    steps: np.ndarray
    clusters: np.ndarray = np.empty(0, np.int64)

    def fixed(self) -> Rows:
        """The same rows, with their values held."""
        return self._replace(steps=self.steps[:0])


@inlined
def jitter(table: np.ndarray, rows: Rows, row: int, previous: np.ndarray, stream: Stream) -> None:
    """Move a rounded row's exact value. Its record must hold an atom.

    Target: that atom's normal, cut to the row's cell.
    Proposal: uniform in the cell.
    Ratio: the atom's density at the new value over that at the `previous` one.
    """
    values, centres, labels, steps, _ = rows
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


@inlined
def sort_by_cluster(rows: Rows, members: np.ndarray, order: np.ndarray, ends: np.ndarray) -> None:
    """Cluster c gets `order[ends[c]:ends[c + 1]]`. One cluster's members need no `order`."""
    for at in range(len(ends)):
        ends[at] = 0
    if not len(rows.clusters):
        ends[1] = len(members)
        return
    for row in members:
        ends[rows.clusters[row]] += 1
    for at in range(1, len(ends)):
        ends[at] += ends[at - 1]
    for at in range(len(members) - 1, -1, -1):
        ends[rows.clusters[members[at]]] -= 1
        order[ends[rows.clusters[members[at]]]] = members[at]


@inlined
def _scan_cluster(
    base: Base,
    table: np.ndarray,
    rows: Rows,
    members: np.ndarray,
    field: int,
    step: int,
    block: Points,
    stream: Stream,
) -> None:
    d, values, labels, n, pooled = base.d, rows.values, rows.labels, len(members), field != COUNT
    table[0, MASS] = gamma(stream, prior_weight(table, ZERO, pooled) + 1e-300) + 1e-300
    for slot in range(1, int(table[0, END])):
        shape = table[slot, field] + prior_weight(table, slot, pooled)
        table[slot, MASS] = gamma(stream, shape) if table[slot, COUNT] > 0 else 0.0
    at, size, i = 0 if step > 0 else n - 1, 0, 0
    for done in range(n):
        row = members[at]
        old = labels[row]
        count_row(table, old, field, -1.0)
        if pooled:
            add_moments(d, table, old, values, row, -1.0)
        if table[old, COUNT] == 0:
            table[0, MASS] += table[old, MASS]
            table[old, MASS], size = 0.0, 0
        if i >= size:
            # A component that opens or closes wastes the block, which is likelier with few rows.
            size, i = min(BLOCK, n - done, 16 + n // 8), 0
            for ahead in range(size):
                for a in range(d):
                    block.values[a, ahead] = values[members[at + step * ahead], a]
            evaluate_records(table, block, size)
            choose_records(table, block, size, stream)
        slot = int(block.chosen[i])
        if slot == 0:
            slot, size = new_component(d, table, stream), 0
            table[slot, COUNT] = 1.0
            add_moments(d, table, slot, values, row, 1.0)
            refresh(base, table, slot)
            draw_atom(base, table, slot, stream)
            clear_moments(d, table, slot)
            taken = gamma(stream, prior_weight(table, slot, pooled) + 1)
            left = gamma(stream, prior_weight(table, ZERO, pooled) + 1e-300)
            table[slot, COUNT], table[slot, MASS] = 0.0, table[0, MASS] * taken / (taken + left)
            table[0, MASS] = table[0, MASS] * left / (taken + left) + 1e-300
        labels[row] = slot
        if len(rows.steps):
            jitter(table, rows, row, block.previous, stream)
        count_row(table, slot, field, 1.0)
        add_moments(d, table, slot, values, row, 1.0)
        at, i = at + step, i + 1


@subroutine
def scan(
    base: Base,
    table: np.ndarray,
    rows: Rows,
    members: np.ndarray,
    ends: np.ndarray,
    block: Points,
    stream: Stream,
) -> None:
    """Leave the posterior of the labels invariant, by a Gibbs update of each sorted member.

    The components in use get weights and atoms, and the rest of the process stays integrated out,
    in record 0. A row alone in its component first returns it there, and a row that picks record 0
    breaks a new component off it. So nothing is truncated, and between those rare events rows are
    independent and can be drawn a block at a time. The direction is random, so that with fixed
    values the update is reversible. A pool may hold other rows too.
    """
    first, last = count_fields(base.d, table)
    for slot in range(1, int(table[0, END])):
        if table[slot, COUNT] > 0:
            draw_atom(base, table, slot, stream)
            if first == COUNT:  # every row is about to be added again
                clear_moments(base.d, table, slot)
    step = 1 if uniform(stream) < 0.5 else -1
    for turn in range(last - first):
        cluster = turn if step > 0 else last - first - 1 - turn
        own = members[ends[cluster] : ends[cluster + 1]]
        if len(own):
            _scan_cluster(base, table, rows, own, first + cluster, step, block, stream)
    end = 1
    for slot in range(1, int(table[0, END])):
        if table[slot, COUNT] > 0:
            refresh(base, table, slot)
            end = slot + 1
    table[0, END] = end
