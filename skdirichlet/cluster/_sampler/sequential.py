"""Updates of one mixture that deal rows out one by one, under the components' predictive laws."""

from __future__ import annotations

import math

import numpy as np

from skdirichlet._numerics.compile import inlined, kernel
from skdirichlet._numerics.vector_math import exp, log
from skdirichlet.cluster._model.components import (
    COUNT,
    END,
    HEAD,
    MARGINAL,
    WEIGHT,
    Base,
    Crowded,
    add_moments,
    clear_moments,
    copy_record,
    free_slot,
    log_predictive,
    refresh,
)
from skdirichlet.cluster._sampler.rows import Rows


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

    Target: the labels' posterior, the product over components of F = concentration * Gamma(rows) *
    marginal likelihood.
    Proposal: two rows are picked. If they share a component they seed halves A and B, which its
    other rows join one by one, with chance q in all. Otherwise their components merge. The halves'
    laws are refreshed less often as they grow.
    Ratio: F(A) F(B) / (F(A + B) q) for a split, and its inverse for a merge, which is given up as
    soon as q is too small.
    """
    d, values, labels, n = base.d, rows.values, rows.labels, len(members)
    first, second = int(rng.random() * n), int(rng.random() * n)
    if first == second:
        return
    one, other, half = labels[members[first]], labels[members[second]], int(table[0, END])
    if half + 3 > len(table):
        raise Crowded
    whole, splitting = half + 2, one == other
    copy_record(table, one, whole)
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
        if at in (first, second) or labels[row] not in (one, other):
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
        copy_record(table, half, one)
        target = free_slot(d, table)
        copy_record(table, half + 1, target)
    else:
        if log_proposal < threshold:
            return
        copy_record(table, whole, one)
        target, table[other, COUNT] = one, 0.0
    for at in range(n_moved):
        labels[moved[at]] = target


@inlined
def _weigh(d: int, table: np.ndarray, values: np.ndarray, row: int, chances: np.ndarray) -> float:
    """The log predictive density of a row. `chances` gets the records' cumulative chances."""
    end, peak, total, mass = int(table[0, END]), -1e300, 0.0, 0.0
    for slot in range(end):
        if slot == 0 or table[slot, COUNT] > 0:
            chances[slot] = log_predictive(d, table, slot, values, row)
            peak = max(peak, chances[slot])
    for slot in range(end):
        if slot == 0 or table[slot, COUNT] > 0:
            total += table[slot, WEIGHT] * exp(chances[slot] - peak)
            mass += table[slot, WEIGHT]
        chances[slot] = total
    return peak + math.log(total / mass)


@kernel
def absorb(
    base: Base,
    table: np.ndarray,
    rows: Rows,
    members: np.ndarray,
    span: tuple[int, int],
    chances: np.ndarray,
    rng: np.random.Generator,
) -> float:
    """Grow or shrink a mixture from `members[:start]` to `members[:stop]`, one row at a time.

    `span` is (start, stop). A new row's label is drawn from its conditional law. The result is the
    log importance weight (MacEachern, Clyde and Liu 1999): the sum of the log predictive densities
    of rows added, or minus that of rows removed. A new rounded row comes with a value uniform in
    its cell, and chooses between that and its mirror image, which cancels most of the noise.
    """
    d, values, labels, log_weight = base.d, rows.values, rows.labels, 0.0
    start, stop = span
    for at in range(start - 1, stop - 1, -1):
        row = members[at]
        table[labels[row], COUNT] -= 1
        add_moments(d, table, labels[row], values, row, -1.0)
        refresh(base, table, labels[row])
        log_weight -= _weigh(d, table, values, row, chances)
    for at in range(start, stop):
        row, mirrored = members[at], 0.0
        for look in range(3):
            density = _weigh(d, table, values, row, chances)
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
        slot, target = 0, (1 - rng.random()) * chances[int(table[0, END]) - 1]
        while chances[slot] < target:
            slot += 1
        labels[row] = slot = slot if slot else free_slot(d, table)
        table[slot, COUNT] += 1
        add_moments(d, table, slot, values, row, 1.0)
        refresh(base, table, slot)
    return log_weight
