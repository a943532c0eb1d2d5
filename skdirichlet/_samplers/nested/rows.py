"""Updates of one Dirichlet process mixture: which component each of its rows is in.

Between steps the components' weights, means and covariances are integrated out, and each record in
use is refreshed. `members` lists the mixture's rows.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from skdirichlet._compile import inlined, kernel
from skdirichlet._model.nested.components import (
    BLOCK,
    COUNT,
    END,
    HEAD,
    MARGINAL,
    SCRATCH,
    WEIGHT,
    Base,
    Crowded,
    add_moments,
    block_log_density,
    clear_moments,
    distance,
    draw_atom,
    free_slot,
    log_predictive,
    refresh,
)
from skdirichlet._vector_math import exp, log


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


@inlined
def _copy_record(table: np.ndarray, source: int, target: int) -> None:
    for field in range(table.shape[1]):
        table[target, field] = table[source, field]


@inlined
def _log_factor(table: np.ndarray, slot: int) -> float:
    """A refreshed component's factor in the posterior of the labels."""
    return math.log(table[0, WEIGHT]) + math.lgamma(table[slot, COUNT]) + table[slot, MARGINAL]


@kernel
def split_or_merge(
    base: Base,
    table: np.ndarray,
    rows: Rows,
    members: np.ndarray,
    moved: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Leave the posterior of the labels invariant, by Dahl's (2003) sequentially allocated move.

    Two rows are picked. Their component is split, with its other rows dealt out one by one, or
    their two components are merged. The halves' laws are refreshed less often as they grow.
    """
    d, values, labels, n = base.d, rows.values, rows.labels, len(members)
    first, second = int(rng.random() * n), int(rng.random() * n)
    if first == second:
        return
    one, other, half = labels[members[first]], labels[members[second]], int(table[0, END])
    if half + 3 > len(table):
        raise Crowded
    whole, splitting = half + 2, one == other
    _copy_record(table, one, whole)
    threshold = math.log(1 - rng.random())
    if not splitting:
        table[whole, COUNT] += table[other, COUNT]
        for field in range(HEAD, HEAD + d * (d + 1)):
            table[whole, field] += table[other, field]
        refresh(base, table, whole)
        threshold += _log_factor(table, one) + _log_factor(table, other) - _log_factor(table, whole)
    for side in range(2):
        clear_moments(d, table, half + side)
        table[half + side, COUNT] = 1.0
        add_moments(d, table, half + side, values, members[second if side else first], 1.0)
    moved[0], n_moved = members[second], 1
    at, dealt, due, log_proposal = first, 0, 0, 0.0
    for _ in range(n):
        at = at + 1 if at + 1 < n else 0
        row = members[at]
        if at == first or at == second or (labels[row] != one and labels[row] != other):
            continue
        if not splitting and log_proposal < threshold:
            return
        if dealt == due:
            refresh(base, table, half)
            refresh(base, table, half + 1)
            due += 1 + dealt // 8
        gap = log_predictive(d, table, half + 1, values, row)
        gap -= log_predictive(d, table, half, values, row)
        odds = exp(min(max(gap, -600.0), 600.0)) * table[half + 1, COUNT] / table[half, COUNT]
        side = int(rng.random() * (1 + odds) < odds if splitting else labels[row] == other)
        log_proposal += log((odds if side else 1.0) / (1 + odds))
        table[half + side, COUNT] += 1
        add_moments(d, table, half + side, values, row, 1.0)
        moved[n_moved] = row
        n_moved, dealt = n_moved + side, dealt + 1
    if splitting:
        refresh(base, table, half)
        refresh(base, table, half + 1)
        gain = _log_factor(table, half) + _log_factor(table, half + 1) - _log_factor(table, one)
        if gain - log_proposal < threshold:
            return
        _copy_record(table, half, one)
        target = free_slot(d, table)
        _copy_record(table, half + 1, target)
    else:
        if log_proposal < threshold:
            return
        _copy_record(table, whole, one)
        target, table[other, COUNT] = one, 0.0
    for at in range(n_moved):
        labels[moved[at]] = target


@inlined
def _weigh(d: int, table: np.ndarray, values: np.ndarray, row: int) -> float:
    """The log predictive density of a row. `SCRATCH` gets the records' cumulative chances."""
    end, peak, total, mass = int(table[0, END]), -1e300, 0.0, 0.0
    for slot in range(end):
        if slot == 0 or table[slot, COUNT] > 0:
            table[slot, SCRATCH] = log_predictive(d, table, slot, values, row)
            peak = max(peak, table[slot, SCRATCH])
    for slot in range(end):
        if slot == 0 or table[slot, COUNT] > 0:
            total += table[slot, WEIGHT] * exp(table[slot, SCRATCH] - peak)
            mass += table[slot, WEIGHT]
        table[slot, SCRATCH] = total
    return peak + math.log(total / mass)


@kernel
def absorb(
    base: Base,
    table: np.ndarray,
    rows: Rows,
    members: np.ndarray,
    start: int,
    stop: int,
    rng: np.random.Generator,
) -> float:
    """Grow or shrink a mixture from `members[:start]` to `members[:stop]`, one row at a time.

    A new row's label is drawn from its conditional law. The result is the log importance weight
    (MacEachern, Clyde and Liu 1999): the sum of the log predictive densities of rows added, or
    minus that of rows removed. A new rounded row comes with a value uniform in its cell, and
    chooses between that and its mirror image, which cancels most of the noise.
    """
    d, values, labels, log_weight = base.d, rows.values, rows.labels, 0.0
    for at in range(start - 1, stop - 1, -1):
        row = members[at]
        table[labels[row], COUNT] -= 1
        add_moments(d, table, labels[row], values, row, -1.0)
        refresh(base, table, labels[row])
        log_weight -= _weigh(d, table, values, row)
    for at in range(start, stop):
        row, mirrored = members[at], 0.0
        for look in range(3):
            density = _weigh(d, table, values, row)
            if not len(rows.steps) or look == 2:
                break
            if look == 1:
                odds = exp(mirrored - density)
                log_weight += math.log((1 + odds) / 2)
                if rng.random() * (1 + odds) < 1:
                    break
                log_weight += density - mirrored
            mirrored = density
            for a in range(d):
                values[row, a] = 2 * rows.centres[row, a] - values[row, a]
        log_weight += density
        slot, target = 0, (1 - rng.random()) * table[int(table[0, END]) - 1, SCRATCH]
        while table[slot, SCRATCH] < target:
            slot += 1
        labels[row] = slot = slot if slot else free_slot(d, table)
        table[slot, COUNT] += 1
        add_moments(d, table, slot, values, row, 1.0)
        refresh(base, table, slot)
    return log_weight
