"""Updates that allocate rows one by one, under the components' predictive distributions."""

from __future__ import annotations

import math

import numpy as np

from skdirichlet._numerics.compile import inlined, subroutine
from skdirichlet._numerics.stream import Stream, uniform
from skdirichlet._numerics.vector_math import exp, log
from skdirichlet.cluster._inference.mcmc.rows import Rows
from skdirichlet.cluster._model.components import log_predictive, refresh
from skdirichlet.cluster._model.pool import (
    SHARE,
    WITHIN,
    count_fields,
    count_row,
    is_pool,
    log_pool_factor,
    new_component,
    set_weights,
)
from skdirichlet.cluster._model.records import (
    COUNT,
    END,
    HEAD,
    MARGINAL,
    WEIGHT,
    Base,
    TableFull,
    add_moments,
    copy_record,
    free_slot,
)


@inlined
def _log_factor(d: int, table: np.ndarray, slot: int, pooled: bool) -> float:
    """A refreshed component's factor in the posterior of the labels."""
    if pooled:
        return log_pool_factor(d, table, slot)
    return math.log(table[0, WEIGHT]) + math.lgamma(table[slot, COUNT]) + table[slot, MARGINAL]


@subroutine
def _log_gain(d: int, table: np.ndarray, parts: tuple[int, int], whole: int, pooled: bool) -> float:
    """The posterior of two components over that of their union, with a split share's Jacobian."""
    gain = -_log_factor(d, table, whole, pooled)
    for slot in parts:
        gain += _log_factor(d, table, slot, pooled)
    return gain + math.log(table[whole, SHARE]) if pooled else gain


@subroutine
def split_or_merge(
    base: Base,
    table: np.ndarray,
    rows: Rows,
    members: np.ndarray,
    moved: np.ndarray,
    stream: Stream,
) -> None:
    """Leave the posterior of the labels invariant, by Dahl's (2003) sequentially allocated move.

    Target: the labels' posterior, the product over components of F = concentration * Gamma(rows) *
    marginal likelihood.
    Proposal: two rows are picked. If they share a component they seed halves A and B, which its
    other rows join one by one, with chance q in all. Otherwise their components merge. The halves
    are refreshed less often as they grow.
    Ratio: F(A) F(B) / (F(A + B) q) for a split, and its inverse for a merge, which is given up as
    soon as q is too small.

    In a pool F is `log_pool_factor`, and a split also cuts the share at a uniform point, which
    multiplies the ratio by that share.
    """
    d, values, labels, n = base.d, rows.values, rows.labels, len(members)
    first, second = int(uniform(stream) * n), int(uniform(stream) * n)
    if first == second:
        return
    one, other, half = labels[members[first]], labels[members[second]], int(table[0, END])
    if half + 3 > len(table):
        raise TableFull
    whole, splitting, pooled = half + 2, one == other, is_pool(d, table)
    cluster, counts = rows.clusters, count_fields(d, table)[0]
    copy_record(table, one, whole)
    threshold = math.log(1 - uniform(stream))
    if not splitting:
        table[whole, COUNT] += table[other, COUNT]
        for field in range(HEAD, table.shape[1]):  # `refresh` overwrites what should not be added
            table[whole, field] += table[other, field]
        refresh(base, table, whole)
        threshold += _log_gain(d, table, (one, other), whole, pooled)
    for side in range(2):
        row = members[second if side else first]
        for field in range(HEAD, table.shape[1]):
            table[half + side, field] = 0.0
        table[half + side, COUNT] = 1.0
        add_moments(d, table, half + side, values, row, 1.0)
        if pooled:
            table[half + side, counts + cluster[row]] = 1.0
            table[half + side, SHARE] = table[other if side else one, SHARE]
    if pooled and splitting:
        cut = uniform(stream)
        table[half, SHARE] *= 1 - cut
        table[half + 1, SHARE] *= cut
    moved[0], n_moved = members[second], 1
    at, placed, due, log_proposal = first, 0, 0, 0.0
    for _ in range(n):
        at = at + 1 if at + 1 < n else 0
        row = members[at]
        if at in (first, second) or labels[row] not in (one, other):
            continue
        if not splitting and log_proposal < threshold:
            return
        if placed == due:
            refresh(base, table, half)
            refresh(base, table, half + 1)
            due += 1 + placed // 8
        gap = log_predictive(d, table, half + 1, values, row)
        gap -= log_predictive(d, table, half, values, row)
        field, prior = (counts + cluster[row], table[0, WITHIN]) if pooled else (COUNT, 0.0)
        odds = exp(min(max(gap, -300.0), 300.0))
        odds *= table[half + 1, field] + prior * table[half + 1, SHARE]
        odds /= table[half, field] + prior * table[half, SHARE]
        side = int(uniform(stream) * (1 + odds) < odds if splitting else labels[row] == other)
        log_proposal += log((odds if side else 1.0) / (1 + odds))
        table[half + side, COUNT] += 1
        table[half + side, field] += pooled
        add_moments(d, table, half + side, values, row, 1.0)
        moved[n_moved] = row
        n_moved, placed = n_moved + side, placed + 1
    if splitting:
        refresh(base, table, half)
        refresh(base, table, half + 1)
        gain = _log_gain(d, table, (half, half + 1), one, pooled)
        if not gain - log_proposal >= threshold:
            return
        copy_record(table, half, one)
        target = free_slot(d, table)
        copy_record(table, half + 1, target)
    else:
        if not log_proposal >= threshold:
            return
        copy_record(table, whole, one)
        target, table[other, COUNT] = one, 0.0
    for at in range(n_moved):
        labels[moved[at]] = target


@subroutine
def evaluate_row(
    d: int, table: np.ndarray, values: np.ndarray, row: int, chances: np.ndarray
) -> float:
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


@subroutine
def choose_slot(
    table: np.ndarray, rows: Rows, row: int, chances: np.ndarray, stream: Stream
) -> tuple[int, float]:
    """Draw a record for a new row, 0 for a new component; also return its log importance weight.

    A rounded row comes with a value uniform in its cell, and chooses between that and its mirror
    image, which cancels most of the noise.
    """
    values, mirrored, density, log_weight = rows.values, 0.0, 0.0, 0.0
    for look in range(3):
        density = evaluate_row(values.shape[1], table, values, row, chances)
        if not len(rows.steps) or look == 2:
            break
        if look == 1:
            odds = exp(mirrored - density)
            log_weight += math.log((1 + odds) / 2)
            if uniform(stream) * (1 + odds) < 1:
                break
            log_weight += density - mirrored
        mirrored = density
        for a in range(values.shape[1]):
            values[row, a] = 2 * rows.centres[row, a] - values[row, a]
    slot, target = 0, (1 - uniform(stream)) * chances[int(table[0, END]) - 1]
    while chances[slot] < target:
        slot += 1
    return slot, log_weight + density


@subroutine
def absorb(
    base: Base,
    table: np.ndarray,
    rows: Rows,
    members: np.ndarray,
    span: tuple[int, int],
    chances: np.ndarray,
    stream: Stream,
) -> float:
    """Grow or shrink a mixture from `members[:start]` to `members[:stop]`, one row at a time.

    `span` is (start, stop). A new row's label is drawn from its conditional. The result is the
    log importance weight (MacEachern, Clyde and Liu 1999): the sum of the log predictive densities
    of rows added, or minus that of rows removed.
    """
    d, values, labels, log_weight = base.d, rows.values, rows.labels, 0.0
    (start, stop), pooled, first = span, is_pool(d, table), count_fields(d, table)[0]
    for at in range(start - 1, stop - 1, -1):
        row = members[at]
        field = first + rows.clusters[row] if pooled else first
        count_row(table, labels[row], field, -1.0)
        add_moments(d, table, labels[row], values, row, -1.0)
        refresh(base, table, labels[row])
        if pooled:
            table[0, field] -= 1
            set_weights(table, field)
        log_weight -= evaluate_row(d, table, values, row, chances)
    for at in range(start, stop):
        row = members[at]
        field = first + rows.clusters[row] if pooled else first
        if pooled:
            table[0, field] += 1
            set_weights(table, field)
        slot, log_density = choose_slot(table, rows, row, chances, stream)
        log_weight += log_density
        labels[row] = slot = slot if slot else new_component(d, table, stream)
        count_row(table, slot, field, 1.0)
        add_moments(d, table, slot, values, row, 1.0)
        refresh(base, table, slot)
    return log_weight
