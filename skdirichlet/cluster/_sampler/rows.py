"""The Gibbs update of one Dirichlet process mixture: which component each of its rows is in.

Between steps the components' weights, means and covariances are integrated out, and each record in
use is refreshed. `members` lists the mixture's rows.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import kernel
from skdirichlet._numerics.vector_math import exp
from skdirichlet.cluster._model.components import (
    BLOCK,
    COUNT,
    END,
    HEAD,
    SCRATCH,
    WEIGHT,
    Base,
    add_moments,
    block_log_density,
    clear_moments,
    distance,
    draw_atom,
    free_slot,
    refresh,
)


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


@kernel
def jitter(table: np.ndarray, rows: Rows, row: int, rng: np.random.Generator) -> None:
    """Leave invariant the normal law of a row's exact value, cut to its cell, by Metropolis.

    The row's record must hold an atom. Record 0 lends its sums, which are 0, as scratch space.
    """
    values, centres, labels, steps = rows
    d = values.shape[1]
    before = distance(d, table, labels[row], values, row)
    for a in range(d):
        table[0, HEAD + a], values[row, a] = values[row, a], centres[row, a]
    for edge in range(len(steps)):
        along = rng.random() - 0.5
        for a in range(d):
            values[row, a] += along * steps[edge, a]
    rejected = rng.random() > exp((before - distance(d, table, labels[row], values, row)) / 2)
    for a in range(d):
        if rejected:
            values[row, a] = table[0, HEAD + a]
        table[0, HEAD + a] = 0.0


@kernel
def choose_records(
    d: int, table: np.ndarray, work: np.ndarray, size: int, rng: np.random.Generator
) -> None:
    """Put in `work[d]` a record for each point in `work[:d]`, drawn by `SCRATCH` times density."""
    end, peak, first = int(table[0, END]), d + 1, d + 2
    for i in range(size):
        work[peak, i] = -1e300
    for slot in range(end):
        if table[slot, SCRATCH] > 0:
            block_log_density(d, table, slot, work, first + slot, size)
            for i in range(size):
                term, old = work[first + slot, i], work[peak, i]
                work[peak, i] = term if term > old else old
    for i in range(size):
        work[d, i] = 0.0
    for slot in range(end):
        weight = table[slot, SCRATCH]
        if weight > 0:
            for i in range(size):
                work[d, i] += weight * exp(work[first + slot, i] - work[peak, i])
        for i in range(size):
            work[first + slot, i] = work[d, i]
    for i in range(size):
        work[peak, i], work[d, i] = (1 - rng.random()) * work[d, i], 0.0
    for slot in range(end - 1):
        for i in range(size):
            work[d, i] += 1.0 if work[first + slot, i] < work[peak, i] else 0.0


@kernel
def scan(
    base: Base,
    table: np.ndarray,
    rows: Rows,
    members: np.ndarray,
    work: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Leave the posterior of the labels invariant, by a Gibbs update of each row.

    The components in use get weights and atoms, and the rest of the process stays integrated out,
    in record 0. A row alone in its component first returns it there, and a row that picks record 0
    breaks a new component off it. So nothing is truncated, and between those rare events rows are
    independent and can be drawn a block at a time. The direction is random, so that with fixed
    values the update is reversible.
    """
    d, concentration, values, labels = base.d, table[0, WEIGHT], rows.values, rows.labels
    table[0, SCRATCH] = rng.standard_gamma(concentration) + 1e-300
    for slot in range(1, int(table[0, END])):
        table[slot, SCRATCH] = 0.0
        if table[slot, COUNT] > 0:
            table[slot, SCRATCH] = rng.standard_gamma(table[slot, COUNT]) + 1e-300
            draw_atom(base, table, slot, rng)
            clear_moments(d, table, slot)
    n = len(members)
    at, step = (0, 1) if rng.random() < 0.5 else (n - 1, -1)
    size = i = 0
    for done in range(n):
        row = members[at]
        old = labels[row]
        table[old, COUNT] -= 1
        if table[old, COUNT] == 0:
            table[0, SCRATCH] += table[old, SCRATCH]
            table[old, SCRATCH], size = 0.0, 0
        if i >= size:
            size, i = min(BLOCK, n - done, 16 + n // 8), 0
            for ahead in range(size):
                for a in range(d):
                    work[a, ahead] = values[members[at + step * ahead], a]
            choose_records(d, table, work, size, rng)
        slot = int(work[d, i])
        if slot == 0:
            slot, size = free_slot(d, table), 0
            table[slot, COUNT] = 1.0
            add_moments(d, table, slot, values, row, 1.0)
            refresh(base, table, slot)
            draw_atom(base, table, slot, rng)
            clear_moments(d, table, slot)
            kept = math.exp(math.log(1 - rng.random()) / concentration)
            table[slot, COUNT], table[slot, SCRATCH] = 0.0, table[0, SCRATCH] * (1 - kept) + 1e-300
            table[0, SCRATCH] = table[0, SCRATCH] * kept + 1e-300
        labels[row] = slot
        if len(rows.steps):
            jitter(table, rows, row, rng)
        table[slot, COUNT] += 1
        add_moments(d, table, slot, values, row, 1.0)
        at, i = at + step, i + 1
    end = 1
    for slot in range(1, int(table[0, END])):
        if table[slot, COUNT] > 0:
            refresh(base, table, slot)
            end = slot + 1
    table[0, END] = end
