"""Moves of a mixture's larger components, with their rows' labels summed out.

Overlapping components of m rows need about m Gibbs scans to change much, because labels and atoms
hold each other in place. The likelihood hardly notices a move that keeps their joint moments.
"""

from __future__ import annotations

import math

import numpy as np

from skdirichlet._numerics.compile import ZERO, inlined, subroutine
from skdirichlet._numerics.stream import Stream, accept, gamma, uniform
from skdirichlet._numerics.vector_math import exp, log
from skdirichlet.cluster._model.components import (
    COUNT,
    END,
    MASS,
    WEIGHT,
    Base,
    Crowded,
    add_moments,
    copy_record,
    draw_atom,
    free_slot,
    refresh,
)
from skdirichlet.cluster._model.points import (
    BLOCK,
    Points,
    choose_records,
    load_rows,
    log_density_at,
    log_total,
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
from skdirichlet.cluster._sampler.quadrature import place_nodes
from skdirichlet.cluster._sampler.rows import Rows
from skdirichlet.cluster._sampler.scratch import Lifted, Scratch
from skdirichlet.cluster._sampler.tuning import count_tries


@subroutine
def weigh_atom(atoms: np.ndarray, slot: int, weight: float, nodes: Points, n: int) -> None:
    """Set an atom's `density` at n nodes: the weighted one, over `exp(peak)`."""
    density = nodes.density[slot, :n]
    log_density_at(atoms, slot, nodes, density)
    for i in range(n):
        density[i] = weight * exp(density[i] - nodes.peak[i])


@inlined
def set_peak(atoms: np.ndarray, nodes: Points, n: int) -> None:
    """At n nodes, the highest log density of a live atom."""
    for i in range(n):
        nodes.peak[i] = -1e300
    for slot in range(LIVE, int(atoms[0, END])):
        log_density_at(atoms, slot, nodes, nodes.total[:n])
        for i in range(n):
            term, old = nodes.total[i], nodes.peak[i]
            nodes.peak[i] = term if term > old else old


@inlined
def choose_move(atoms: np.ndarray, stream: Stream) -> Move:
    """Each kind equally often, on a live atom or a pair. With no pair to be had, the kind is -1."""
    kind, n_live = int(3 * uniform(stream)), int(atoms[0, END]) - LIVE
    one = other = LIVE + int(n_live * uniform(stream))
    if kind != SPLIT:
        other = LIVE + (one - LIVE + 1 + int((n_live - 1) * uniform(stream))) % n_live
        if kind == MERGE and atoms[other, MASS] > atoms[one, MASS]:
            one, other = other, one
    return Move(kind if kind == SPLIT or n_live > 1 else -1, one, other)


@inlined
def _move_atom(atoms: np.ndarray, nodes: Points, n: int, source: int, target: int) -> None:
    copy_record(atoms, source, target)
    for i in range(n):
        nodes.density[target, i] = nodes.density[source, i]


@inlined
def make_move(atoms: np.ndarray, nodes: Points, n: int, move: Move) -> None:
    """Replace the move's records, and their densities, by `FIRST` and `SECOND`."""
    (kind, one, other), top = move, int(atoms[0, END])
    if top == len(atoms):
        raise Crowded
    _move_atom(atoms, nodes, n, FIRST, one)
    source = top - 1 if kind == MERGE else SECOND
    _move_atom(atoms, nodes, n, source, top if kind == SPLIT else other)
    atoms[0, END] = top + (kind == SPLIT) - (kind == MERGE)


@subroutine
def _node_log_likelihood(
    atoms: np.ndarray, nodes: Points, repeats: np.ndarray, fresh: int, move: Move
) -> float:
    """Under the live atoms that the move spares, and the first `fresh` of `FIRST` and `SECOND`."""
    n, total, result = len(repeats), nodes.total, 0.0
    for slot in range(FIRST, FIRST + fresh):
        weigh_atom(atoms, slot, atoms[slot, MASS], nodes, n)
    for i in range(n):
        total[i] = 1e-300
    for slot in range(FIRST, int(atoms[0, END])):
        if slot < FIRST + fresh or (slot >= LIVE and slot != move.one and slot != move.other):
            for i in range(n):
                total[i] += nodes.density[slot, i]
    for i in range(n):
        result += repeats[i] * (log(total[i]) + nodes.peak[i])
    return result


@inlined
def _jump(
    base: Base,
    lifted: Lifted,
    nodes: Points,
    repeats: np.ndarray,
    n_tries: int,
    prior: tuple[float, float],
    stream: Stream,
) -> float:
    """Splits, merges and trades among the live atoms. Returns the rise in the log likelihood.

    Target: their prior (see `propose`), times the likelihood of the nodes.
    Proposal: each kind equally often, on one of the k atoms or on a pair.
    Ratio: that of `propose`, times that of the likelihoods, times 2 concentration / (k + 1) for a
    split, or k / (2 concentration) for a merge.
    """
    atoms, n, (concentration, least) = lifted.atoms, len(repeats), prior
    set_peak(atoms, nodes, n)
    for slot in range(LIVE, int(atoms[0, END])):
        weigh_atom(atoms, slot, atoms[slot, MASS], nodes, n)
    first = current = _node_log_likelihood(atoms, nodes, repeats, ZERO, Move(ZERO, ZERO, ZERO))
    for _ in range(n_tries):
        move, n_live = choose_move(atoms, stream), atoms[0, END] - LIVE
        if move.kind < 0:
            continue
        log_ratio = propose(base, atoms, move, least, lifted.factor, stream)
        if move.kind == SPLIT:
            log_ratio += math.log(2 * concentration / (n_live + 1))
        elif move.kind == MERGE:
            log_ratio -= math.log(2 * concentration / n_live)
        if log_ratio > -math.inf:
            proposed = _node_log_likelihood(atoms, nodes, repeats, 1 + (move.kind != MERGE), move)
            if accept(stream, log_ratio + proposed - current):
                current = proposed
                make_move(atoms, nodes, n, move)
    return current - first


@subroutine
def weigh_rows(
    atoms: np.ndarray,
    values: np.ndarray,
    members: np.ndarray,
    drawn: np.ndarray,
    block: Points,
    stream: Stream,
) -> float:
    """The members' log likelihood under the weights `MASS`.

    Unless `drawn` is empty it gets an atom for each of them, whose `COUNT` rises.
    """
    result = 0.0
    for start in range(0, len(members), BLOCK):
        size = load_rows(block, values, members[start:])
        weigh_records(atoms, block, size)
        result += log_total(block, size)
        if len(drawn):
            choose_records(atoms, block, size, stream)
            for i in range(size):
                drawn[start + i] = int(block.chosen[i])
                atoms[drawn[start + i], COUNT] += 1
    return result


@inlined
def clear_counts(atoms: np.ndarray) -> None:
    """Empty the live atoms, and take the working records out of the mixture."""
    for slot in range(int(atoms[0, END])):
        atoms[slot, COUNT] = 0.0
        if slot < LIVE:
            atoms[slot, MASS] = 0.0


@inlined
def lift_atom(base: Base, table: np.ndarray, slot: int, lifted: Lifted, stream: Stream) -> bool:
    """Draw a live atom for a component of weight `MASS`. False if it is lost to rounding."""
    atoms, top = lifted.atoms, int(lifted.atoms[0, END])
    for field in range(table.shape[1]):
        atoms[top, field] = table[slot, field]
    draw_atom(base, atoms, top, stream)
    fill_sums(base.d, atoms, top, lifted.factor)
    lifted.place[slot], atoms[0, END] = top, top + 1
    return fill_atom(base, atoms, top, 0.0) > -math.inf


@inlined
def replace_components(
    base: Base, table: np.ndarray, rows: Rows, own: np.ndarray, drawn: np.ndarray, lifted: Lifted
) -> bool:
    """Put the live atoms' `drawn` rows in the place of the lifted components, unless one has none.

    Afterwards `place` gives each atom's slot.
    """
    atoms, place, top = lifted.atoms, lifted.place, int(lifted.atoms[0, END])
    for slot in range(LIVE, top):
        if atoms[slot, COUNT] == 0:
            return False
    for slot in range(1, int(table[0, END])):
        table[slot, COUNT] *= place[slot] == 0
    for slot in range(LIVE, top):
        place[slot] = free_slot(base.d, table)
        table[place[slot], COUNT] = atoms[slot, COUNT]
    for i in range(len(own)):
        rows.labels[own[i]] = place[drawn[i]]
        add_moments(base.d, table, rows.labels[own[i]], rows.values, own[i], 1.0)
    for slot in range(LIVE, top):
        refresh(base, table, place[slot])
    return True


@subroutine
def reversible_jump(
    base: Base, table: np.ndarray, rows: Rows, members: np.ndarray, scratch: Scratch, stream: Stream
) -> None:
    """Leave the posterior of the labels invariant, reversibly, by splits, merges and trades.

    Each component gets a gamma weight, and the heavier ones take part, with their rows. The labels
    are drawn at the end, and nothing changes if that would leave a component empty.

    Target: the posterior of those components' weights and atoms, with the likelihood L of the rows.
    Proposal: many steps of `_jump`, which is reversible under the likelihood N of a few nodes.
    Ratio: L(new) N(old) / (L(old) N(new)) (Liu 2001, surrogate transitions).
    """
    (atoms, place, _), tuning, values = scratch.lifted, scratch.tuning, rows.values
    n, atoms[0, END] = ZERO, LIVE
    for slot in range(1, int(table[0, END])):
        place[slot] = 0
        table[slot, MASS] = gamma(stream, table[slot, COUNT]) if table[slot, COUNT] else 0.0
        if table[slot, MASS] >= tuning.least and not lift_atom(
            base, table, slot, scratch.lifted, stream
        ):
            return
    for row in members:
        scratch.picked[n], n = row, n + (place[rows.labels[row]] > 0)
    if n == 0:
        return
    own, drawn = scratch.picked[:n], scratch.drawn[:n]
    n_nodes = place_nodes(scratch.bins, tuning, values, own, ZERO)
    clear_counts(atoms)
    before = (
        weigh_rows(atoms, values, own, drawn[:0], scratch.block, stream) if n_nodes < n else 0.0
    )
    n_tries, prior = count_tries(tuning, n, n_nodes), (table[0, WEIGHT], tuning.least)
    repeats = scratch.bins.repeats[:n_nodes]
    rise = _jump(base, scratch.lifted, scratch.nodes, repeats, n_tries, prior, stream)
    clear_counts(atoms)
    after = weigh_rows(atoms, values, own, drawn, scratch.block, stream)
    if n_nodes == n or accept(stream, after - before - rise):
        replace_components(base, table, rows, own, drawn, scratch.lifted)
