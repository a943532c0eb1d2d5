"""Moves of a mixture's larger components, with their rows' labels summed out.

Overlapping components of m rows need about m Gibbs scans to change much, because labels and atoms
hold each other in place. The likelihood hardly notices a move that keeps their joint moments.
"""

from __future__ import annotations

import math

import numpy as np

from skdirichlet._numerics.compile import inlined, kernel
from skdirichlet._numerics.vector_math import exp, log
from skdirichlet.cluster._model.components import (
    COUNT,
    END,
    SCRATCH,
    WEIGHT,
    Base,
    add_moments,
    block_log_density,
    copy_record,
    draw_atom,
    free_slot,
    refresh,
)
from skdirichlet.cluster._sampler.moments import (
    FIRST,
    LIVE,
    MERGE,
    SECOND,
    SPLIT,
    fill_atom,
    fill_sums,
    propose,
    variable,
)
from skdirichlet.cluster._sampler.rows import Rows, choose_records

_TRIES = 24


@kernel
def _log_likelihood(
    d: int, atoms: np.ndarray, work: np.ndarray, fresh: int, one: int, other: int
) -> float:
    """The log likelihood of the points in `work[:d]`, under the live atoms but `one` and `other`.

    Atom s keeps its weighted densities, over `exp(work[d + 1])`, in `work[d + 2 + s]`. The first
    `fresh` of `FIRST` and `SECOND` are evaluated and counted too.
    """
    n, result = work.shape[1], 0.0
    for slot in range(FIRST, FIRST + fresh):
        block_log_density(d, atoms, slot, work, d + 2 + slot, n)
        weight = atoms[slot, SCRATCH]
        for i in range(n):
            work[d + 2 + slot, i] = weight * exp(work[d + 2 + slot, i] - work[d + 1, i])
    for i in range(n):
        work[d, i] = 1e-300
    for slot in range(FIRST, int(atoms[0, END])):
        if slot < FIRST + fresh or (slot >= LIVE and slot not in (one, other)):
            for i in range(n):
                work[d, i] += work[d + 2 + slot, i]
    for i in range(n):
        result += log(work[d, i])
    return result


@inlined
def _move_atom(d: int, atoms: np.ndarray, work: np.ndarray, source: int, target: int) -> None:
    copy_record(atoms, source, target)
    for i in range(work.shape[1]):
        work[d + 2 + target, i] = work[d + 2 + source, i]


@kernel
def _explore(
    base: Base,
    atoms: np.ndarray,
    work: np.ndarray,
    concentration: float,
    least: float,
    factor: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Leave invariant the law of the live atoms given the points, by reversible jumps."""
    d, n, top = base.d, work.shape[1], int(atoms[0, END])
    for i in range(n):
        work[d + 1, i] = -1e300
    for slot in range(LIVE, top):
        block_log_density(d, atoms, slot, work, d + 2 + slot, n)
        for i in range(n):
            term, old = work[d + 2 + slot, i], work[d + 1, i]
            work[d + 1, i] = term if term > old else old
    for slot in range(LIVE, top):
        weight = atoms[slot, SCRATCH]
        for i in range(n):
            work[d + 2 + slot, i] = weight * exp(work[d + 2 + slot, i] - work[d + 1, i])
    none = variable(0)
    current = _log_likelihood(d, atoms, work, none, none, none)
    for _ in range(_TRIES):
        kind, n_live = int(3 * rng.random()), top - LIVE
        one = other = LIVE + int(n_live * rng.random())
        if kind != SPLIT:
            if n_live < 2:
                continue
            other = LIVE + (one - LIVE + 1 + int((n_live - 1) * rng.random())) % n_live
            if kind == MERGE and atoms[other, SCRATCH] > atoms[one, SCRATCH]:
                one, other = other, one
        log_ratio = propose(base, atoms, kind, one, other, least, factor, rng)
        if kind == SPLIT:
            log_ratio += math.log(2 * concentration / (n_live + 1))
        elif kind == MERGE:
            log_ratio -= math.log(2 * concentration / n_live)
        if log_ratio == -math.inf:
            continue
        proposed = _log_likelihood(d, atoms, work, 1 + (kind != MERGE), one, other)
        if math.log(1 - rng.random()) < log_ratio + proposed - current:
            current, last = proposed, top - 1
            top += (kind == SPLIT) - (kind == MERGE)
            _move_atom(d, atoms, work, none + FIRST, one)
            source, target = (
                last if kind == MERGE else SECOND,
                top - 1 if kind == SPLIT else other,
            )
            _move_atom(d, atoms, work, source, target)
            atoms[0, END] = top


@kernel
def reshape(
    base: Base,
    table: np.ndarray,
    rows: Rows,
    members: np.ndarray,
    least: float,
    rng: np.random.Generator,
) -> None:
    """Leave the posterior of the labels invariant, reversibly, by splits, merges and trades.

    Each component gets a gamma weight, and those above `least` take part, with their rows. The
    labels are drawn at the end, and nothing changes if that would leave a component empty.
    """
    d, labels, values, end = base.d, rows.labels, rows.values, int(table[0, END])
    atoms, factor = np.zeros((LIVE + end + _TRIES, table.shape[1])), np.empty((d, d + 1))
    slots, top = np.zeros(len(atoms), np.int64), variable(LIVE)
    for slot in range(1, end):
        weight = rng.standard_gamma(table[slot, COUNT])
        if weight >= least:
            for field in range(table.shape[1]):
                atoms[top, field] = table[slot, field]
            atoms[top, SCRATCH] = weight
            draw_atom(base, atoms, top, rng)
            fill_sums(d, atoms, top, factor)
            if fill_atom(base, atoms, top, least) == -math.inf:  # lost to rounding
                return
            slots[slot], top = top, top + 1
    own, n = np.empty(len(members), np.int64), variable(0)
    for row in members:
        own[n], n = row, n + (slots[labels[row]] > 0)
    work, atoms[0, END] = np.empty((d + 2 + len(atoms), n)), top
    for i in range(n):
        for a in range(d):
            work[a, i] = values[own[i], a]
    if n == 0:
        return
    _explore(base, atoms, work, table[0, WEIGHT], least, factor, rng)

    top = int(atoms[0, END])
    for slot in range(top):
        atoms[slot, COUNT] = 0.0
        atoms[slot, SCRATCH] *= slot >= LIVE
    choose_records(d, atoms, work, n, rng)
    for i in range(n):
        atoms[int(work[d, i]), COUNT] += 1
    for slot in range(LIVE, top):
        if atoms[slot, COUNT] == 0:
            return
    for slot in range(1, end):
        table[slot, COUNT] *= slots[slot] == 0
    for slot in range(LIVE, top):
        slots[slot] = free_slot(d, table)
        table[slots[slot], COUNT] = atoms[slot, COUNT]
    for i in range(n):
        labels[own[i]] = slots[int(work[d, i])]
        add_moments(d, table, labels[own[i]], values, own[i], 1.0)
    for slot in range(LIVE, top):
        refresh(base, table, slots[slot])
