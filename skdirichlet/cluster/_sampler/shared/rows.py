"""Updates of the labels and shares in a pool, given each row's cluster."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import inlined, lean_kernel, subroutine
from skdirichlet._numerics.stream import Stream, gamma, uniform
from skdirichlet.cluster._model.components import (
    COUNT,
    END,
    MASS,
    Base,
    add_moments,
    draw_atom,
    free_slot,
    refresh,
)
from skdirichlet.cluster._model.points import BLOCK, Points, choose_records, weigh_records
from skdirichlet.cluster._model.pool import SHARE, SHARED, WITHIN, count_fields, weigh_for
from skdirichlet.cluster._sampler.rows import Rows, jitter
from skdirichlet.cluster._sampler.sequential import choose_slot, weigh_row


class Seating(NamedTuple):
    """Each row's cluster, and room to sort some rows by it."""

    cluster: np.ndarray
    order: np.ndarray  # cluster c has `order[ends[c]:ends[c + 1]]`
    ends: np.ndarray


@inlined
def sort_by_cluster(seating: Seating, members: np.ndarray) -> None:
    """Fill `order` and `ends`, keeping the members' order within each cluster."""
    cluster, order, ends = seating
    for at in range(len(ends)):
        ends[at] = 0
    for row in members:
        ends[cluster[row]] += 1
    for at in range(1, len(ends)):
        ends[at] += ends[at - 1]
    for at in range(len(members) - 1, -1, -1):
        ends[cluster[members[at]]] -= 1
        order[ends[cluster[members[at]]]] = members[at]


@inlined
def _count_row(pool: np.ndarray, slot: int, field: int, change: float) -> None:
    """Count a row in or out. A component that empties returns its share to the unused ones."""
    pool[slot, COUNT] += change
    pool[slot, field] += change
    if pool[slot, COUNT] == 0:
        pool[0, SHARE] += pool[slot, SHARE]
        pool[slot, SHARE] = 0.0


@inlined
def _open_component(d: int, pool: np.ndarray, stream: Stream) -> int:
    """A free slot, with a size-biased piece of the unused share."""
    slot = free_slot(d, pool)
    log_kept = math.log(1 - uniform(stream)) / pool[0, SHARED]
    pool[slot, SHARE] = max(-pool[0, SHARE] * math.expm1(log_kept), 1e-200)
    pool[0, SHARE] *= math.exp(log_kept)
    return slot


@inlined
def _scan_cluster(
    base: Base,
    pool: np.ndarray,
    rows: Rows,
    members: np.ndarray,
    field: int,
    step: int,
    block: Points,
    stream: Stream,
) -> None:
    d, values, labels, within, n = base.d, rows.values, rows.labels, pool[0, WITHIN], len(members)
    pool[0, MASS] = gamma(stream, within * pool[0, SHARE] + 1e-300)
    for slot in range(1, int(pool[0, END])):
        shape = pool[slot, field] + within * pool[slot, SHARE]
        pool[slot, MASS] = gamma(stream, shape) if pool[slot, COUNT] > 0 else 0.0
    at, size, i = 0 if step > 0 else n - 1, 0, 0
    for done in range(n):
        row = members[at]
        old = labels[row]
        _count_row(pool, old, field, -1.0)
        if pool[old, COUNT] == 0:
            pool[0, MASS] += pool[old, MASS]
            pool[old, MASS], size = 0.0, 0
        if i >= size:
            size, i = min(BLOCK, n - done, 16 + n // 4), 0
            for ahead in range(size):
                for a in range(d):
                    block.values[a, ahead] = values[members[at + step * ahead], a]
            weigh_records(pool, block, size)
            choose_records(pool, block, size, stream)
        add_moments(d, pool, old, values, row, -1.0)
        slot = int(block.chosen[i])
        is_new = slot == 0
        if is_new:
            slot, size = _open_component(d, pool, stream), 0
            taken = gamma(stream, within * pool[slot, SHARE] + 1)
            left = gamma(stream, within * pool[0, SHARE] + 1e-300)
            pool[slot, MASS] = pool[0, MASS] * taken / (taken + left)
            pool[0, MASS] *= left / (taken + left)
        _count_row(pool, slot, field, 1.0)
        labels[row] = slot
        if len(rows.steps) and not is_new:
            jitter(pool, rows, row, block.previous, stream)
        add_moments(d, pool, slot, values, row, 1.0)
        if is_new:
            refresh(base, pool, slot)
            draw_atom(base, pool, slot, stream)
            if len(rows.steps):
                add_moments(d, pool, slot, values, row, -1.0)
                jitter(pool, rows, row, block.previous, stream)
                add_moments(d, pool, slot, values, row, 1.0)
        at, i = at + step, i + 1


@subroutine
def scan_pool(
    base: Base, pool: np.ndarray, rows: Rows, seating: Seating, block: Points, stream: Stream
) -> None:
    """Leave the posterior of the labels and shares invariant, by a Gibbs update of the sorted rows.

    It is `scan` for one cluster after another, under one draw of the atoms. The pool may hold other
    rows too. The direction is random, so that with fixed values the update is reversible.
    """
    for slot in range(1, int(pool[0, END])):
        if pool[slot, COUNT] > 0:
            draw_atom(base, pool, slot, stream)
    first, last = count_fields(base.d, pool)
    step = 1 if uniform(stream) < 0.5 else -1
    for turn in range(last - first):
        cluster = turn if step > 0 else last - first - 1 - turn
        members = seating.order[seating.ends[cluster] : seating.ends[cluster + 1]]
        if len(members):
            _scan_cluster(base, pool, rows, members, first + cluster, step, block, stream)
    end = 1
    for slot in range(1, int(pool[0, END])):
        if pool[slot, COUNT] > 0:
            refresh(base, pool, slot)
            end = slot + 1
    pool[0, END] = end


@subroutine
def absorb_pooled(
    base: Base,
    pool: np.ndarray,
    rows: Rows,
    cluster: np.ndarray,
    members: np.ndarray,
    span: tuple[int, int],
    chances: np.ndarray,
    stream: Stream,
) -> float:
    """`absorb` for a pool: each row leaves or joins its own `cluster`."""
    (start, stop), d, first, log_weight = span, base.d, count_fields(base.d, pool)[0], 0.0
    for at in range(start - 1, stop - 1, -1):
        row = members[at]
        slot, field = rows.labels[row], first + cluster[row]
        _count_row(pool, slot, field, -1.0)
        pool[0, field] -= 1
        add_moments(d, pool, slot, rows.values, row, -1.0)
        refresh(base, pool, slot)
        weigh_for(pool, field)
        log_weight -= weigh_row(d, pool, rows.values, row, chances)
    for at in range(start, stop):
        row = members[at]
        field = first + cluster[row]
        weigh_for(pool, field)
        slot, log_density = choose_slot(pool, rows, row, chances, stream)
        rows.labels[row] = slot = slot if slot else _open_component(d, pool, stream)
        _count_row(pool, slot, field, 1.0)
        pool[0, field] += 1
        add_moments(d, pool, slot, rows.values, row, 1.0)
        refresh(base, pool, slot)
        log_weight += log_density
    return log_weight


@lean_kernel
def count_draws(d: int, pool: np.ndarray, stream: Stream) -> float:
    """Draw how often the clusters took each component from H, into `MASS`; return the total.

    These are the tables of the Chinese restaurant franchise, with Antoniak's (1974) law.
    """
    (first, last), total = count_fields(d, pool), 0.0
    for slot in range(1, int(pool[0, END])):
        prior, count = pool[0, WITHIN] * pool[slot, SHARE], 0.0
        for field in range(first, last if pool[slot, COUNT] > 0 else first):
            count += pool[slot, field] > 0
            for seated in range(1, int(pool[slot, field])):
                count += uniform(stream) * (prior + seated) < prior
        pool[slot, MASS] = count
        total += count
    return total


@lean_kernel
def draw_shares(pool: np.ndarray, stream: Stream) -> None:
    """After `count_draws`, draw H's weights from their Dirichlet law."""
    pool[0, MASS], total = pool[0, SHARED], 0.0
    for slot in range(int(pool[0, END])):
        pool[slot, SHARE] = gamma(stream, pool[slot, MASS]) if pool[slot, MASS] > 0 else 0.0
        total += pool[slot, SHARE]
    for slot in range(int(pool[0, END])):
        pool[slot, SHARE] /= total
