"""Moves of a mixture's larger components, with their rows' labels summed out.

Overlapping components of m rows need about m Gibbs scans to change much, because labels and atoms
hold each other in place. The likelihood hardly notices a move that keeps their joint moments.
"""

from __future__ import annotations

import math

import numpy as np

from skdirichlet._numerics.compile import ZERO, inlined, kernel
from skdirichlet._numerics.vector_math import exp, log
from skdirichlet.cluster._model.components import (
    COUNT,
    END,
    MASS,
    WEIGHT,
    Base,
    add_moments,
    copy_record,
    draw_atom,
    free_slot,
    refresh,
)
from skdirichlet.cluster._model.points import (
    Points,
    choose_records,
    load_rows,
    log_density_at,
    weigh_records,
)
from skdirichlet.cluster._sampler.moments import (
    FIRST,
    LIVE,
    MERGE,
    SECOND,
    SPLIT,
    Move,
    fill_atom,
    fill_sums,
    propose,
)
from skdirichlet.cluster._sampler.rows import Rows
from skdirichlet.cluster._sampler.scratch import TRIES, Scratch


@kernel
def _log_likelihood(atoms: np.ndarray, nodes: Points, n: int, fresh: int, move: Move) -> float:
    """The log likelihood of n nodes, under the live atoms that the move does not replace.

    `density` holds each atom's weighted densities, over `exp(peak)`. The first `fresh` of `FIRST`
    and `SECOND` are evaluated and counted too.
    """
    density, total, result = nodes.density, nodes.total, 0.0
    for slot in range(FIRST, FIRST + fresh):
        log_density_at(atoms, slot, nodes, density[slot, :n])
        weight = atoms[slot, MASS]
        for i in range(n):
            density[slot, i] = weight * exp(density[slot, i] - nodes.peak[i])
    for i in range(n):
        total[i] = 1e-300
    for slot in range(FIRST, int(atoms[0, END])):
        if slot < FIRST + fresh or (slot >= LIVE and slot not in (move.one, move.other)):
            for i in range(n):
                total[i] += density[slot, i]
    for i in range(n):
        result += log(total[i])
    return result


@inlined
def _move_atom(atoms: np.ndarray, nodes: Points, n: int, source: int, target: int) -> None:
    copy_record(atoms, source, target)
    for i in range(n):
        nodes.density[target, i] = nodes.density[source, i]


@kernel
def _jump(
    base: Base,
    scratch: Scratch,
    n: int,
    concentration: float,
    least: float,
    rng: np.random.Generator,
) -> None:
    """Splits, merges and trades among the live atoms.

    Target: their prior (see `propose`), times the likelihood of n nodes.
    Proposal: each kind equally often, on one of the k atoms or on a pair.
    Ratio: that of `propose`, times that of the likelihoods, times 2 concentration / (k + 1) for a
    split, or k / (2 concentration) for a merge.
    """
    atoms, nodes, top = scratch.atoms, scratch.nodes, int(scratch.atoms[0, END])
    for i in range(n):
        nodes.peak[i] = -1e300
    for slot in range(LIVE, top):
        log_density_at(atoms, slot, nodes, nodes.density[slot, :n])
        for i in range(n):
            term, old = nodes.density[slot, i], nodes.peak[i]
            nodes.peak[i] = term if term > old else old
    for slot in range(LIVE, top):
        weight = atoms[slot, MASS]
        for i in range(n):
            nodes.density[slot, i] = weight * exp(nodes.density[slot, i] - nodes.peak[i])
    current = _log_likelihood(atoms, nodes, n, ZERO, Move(ZERO, ZERO, ZERO))
    for _ in range(TRIES):
        kind, n_live = int(3 * rng.random()), top - LIVE
        one = other = LIVE + int(n_live * rng.random())
        if kind != SPLIT:
            if n_live < 2:
                continue
            other = LIVE + (one - LIVE + 1 + int((n_live - 1) * rng.random())) % n_live
            if kind == MERGE and atoms[other, MASS] > atoms[one, MASS]:
                one, other = other, one
        move = Move(kind, one, other)
        log_ratio = propose(base, atoms, move, least, scratch.factor, rng)
        if kind == SPLIT:
            log_ratio += math.log(2 * concentration / (n_live + 1))
        elif kind == MERGE:
            log_ratio -= math.log(2 * concentration / n_live)
        if log_ratio == -math.inf:
            continue
        proposed = _log_likelihood(atoms, nodes, n, 1 + (kind != MERGE), move)
        if math.log(1 - rng.random()) < log_ratio + proposed - current:
            current, last = proposed, top - 1
            top += (kind == SPLIT) - (kind == MERGE)
            _move_atom(atoms, nodes, n, FIRST, one)
            source = last if kind == MERGE else SECOND
            _move_atom(atoms, nodes, n, source, top - 1 if kind == SPLIT else other)
            atoms[0, END] = top


@kernel
def reversible_jump(
    base: Base,
    table: np.ndarray,
    rows: Rows,
    members: np.ndarray,
    least: float,
    scratch: Scratch,
    rng: np.random.Generator,
) -> None:
    """Leave the posterior of the labels invariant, reversibly, by splits, merges and trades.

    Each component gets a gamma weight, and those above `least` take part, with their rows. The
    labels are drawn at the end, and nothing changes if that would leave a component empty.
    """
    d, labels, values, end = base.d, rows.labels, rows.values, int(table[0, END])
    atoms, place, own, nodes, top = (
        scratch.atoms,
        scratch.place,
        scratch.picked,
        scratch.nodes,
        LIVE,
    )
    for slot in range(1, end):
        weight, place[slot] = rng.standard_gamma(table[slot, COUNT]), 0
        if weight >= least:
            for field in range(table.shape[1]):
                atoms[top, field] = table[slot, field]
            atoms[top, MASS] = weight
            draw_atom(base, atoms, top, rng)
            fill_sums(d, atoms, top, scratch.factor)
            if fill_atom(base, atoms, top, least) == -math.inf:  # lost to rounding
                return
            place[slot], top = top, top + 1
    n, atoms[0, END] = ZERO, top
    for row in members:
        own[n], n = row, n + (place[labels[row]] > 0)
    if n == 0:
        return
    load_rows(nodes, values, own[:n])
    _jump(base, scratch, n, table[0, WEIGHT], least, rng)

    top = int(atoms[0, END])
    for slot in range(top):
        atoms[slot, COUNT] = 0.0
        atoms[slot, MASS] *= slot >= LIVE
    weigh_records(atoms, nodes, n)
    choose_records(atoms, nodes, n, rng)
    for i in range(n):
        atoms[int(nodes.chosen[i]), COUNT] += 1
    for slot in range(LIVE, top):
        if atoms[slot, COUNT] == 0:
            return
    for slot in range(1, end):
        table[slot, COUNT] *= place[slot] == 0
    for slot in range(LIVE, top):
        place[slot] = free_slot(d, table)
        table[place[slot], COUNT] = atoms[slot, COUNT]
    for i in range(n):
        labels[own[i]] = place[int(nodes.chosen[i])]
        add_moments(d, table, labels[own[i]], values, own[i], 1.0)
    for slot in range(LIVE, top):
        refresh(base, table, place[slot])
