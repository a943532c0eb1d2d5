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
from skdirichlet.cluster._inference.mcmc.moments import (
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
from skdirichlet.cluster._inference.mcmc.pool_proposals import propose_in_pool, trade_weights
from skdirichlet.cluster._inference.mcmc.quadrature import place_nodes
from skdirichlet.cluster._inference.mcmc.rows import Rows
from skdirichlet.cluster._inference.mcmc.scratch import Scratch, Segments
from skdirichlet.cluster._inference.mcmc.tuning import count_tries
from skdirichlet.cluster._model.components import draw_atom, log_density_at, refresh
from skdirichlet.cluster._model.points import (
    BLOCK,
    Points,
    choose_records,
    evaluate_records,
    load_rows,
    log_total,
)
from skdirichlet.cluster._model.pool import (
    SHARE,
    SHARED,
    WITHIN,
    count_fields,
    is_pool,
    prior_weight,
)
from skdirichlet.cluster._model.records import (
    COUNT,
    END,
    MASS,
    WEIGHT,
    Base,
    TableFull,
    add_moments,
    copy_record,
    free_slot,
)


@subroutine
def evaluate_atom(atoms: np.ndarray, slot: int, nodes: Points, n: int) -> None:
    """Set an atom's `density` at n nodes: over `exp(peak)`."""
    density = nodes.density[slot, :n]
    log_density_at(atoms, slot, nodes.values, nodes.coordinate, density)
    for i in range(n):
        density[i] = exp(density[i] - nodes.peak[i])


@inlined
def set_peak(atoms: np.ndarray, nodes: Points, n: int) -> None:
    """At n nodes, the highest log density of a live atom."""
    for i in range(n):
        nodes.peak[i] = -1e300
    for slot in range(LIVE, int(atoms[0, END])):
        log_density_at(atoms, slot, nodes.values, nodes.coordinate, nodes.total[:n])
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
        raise TableFull
    _move_atom(atoms, nodes, n, FIRST, one)
    source = top - 1 if kind == MERGE else SECOND
    _move_atom(atoms, nodes, n, source, top if kind == SPLIT else other)
    atoms[0, END] = top + (kind == SPLIT) - (kind == MERGE)


@subroutine
def _segment_log_likelihood(
    atoms: np.ndarray,
    field: int,
    nodes: Points,
    repeats: np.ndarray,
    start: int,
    fresh: int,
    move: Move,
) -> float:
    """One cluster's, at the nodes from `start` on, under the weights in `field`.

    The atoms are the live ones that the move spares, and the first `fresh` of `FIRST` and `SECOND`.
    """
    n, total, peak, result = len(repeats), nodes.total, nodes.peak[start:], 0.0
    for i in range(n):
        total[i] = 1e-300
    for slot in range(FIRST, int(atoms[0, END])):
        if slot < FIRST + fresh or (slot >= LIVE and slot != move.one and slot != move.other):
            weight, density = atoms[slot, field], nodes.density[slot, start:]
            for i in range(n):
                total[i] += weight * density[i]
    for i in range(n):
        result += repeats[i] * (log(total[i]) + peak[i])
    return result


@subroutine
def _update_weights(
    d: int,
    atoms: np.ndarray,
    nodes: Points,
    repeats: np.ndarray,
    segments: Segments,
    limits: tuple[float, float],
    stream: Stream,
) -> None:
    """A try of `trade_weights` in a random cluster, as many times as there are clusters."""
    (first, last), (within, least), none = count_fields(d, atoms), limits, Move(ZERO, ZERO, ZERO)
    for _ in range(last - first if atoms[0, END] > LIVE + 1 else 0):
        cluster = int((last - first) * uniform(stream))
        field, start, stop = first + cluster, segments.nodes[cluster], segments.nodes[cluster + 1]
        if start == stop:
            continue
        (_, one, other), weight, other_weight, log_ratio = trade_weights(
            atoms, field, within, least, stream
        )
        was, other_was = atoms[one, field], atoms[other, field]
        atoms[one, field], atoms[other, field] = weight, other_weight
        fit = _segment_log_likelihood(atoms, field, nodes, repeats[start:stop], start, ZERO, none)
        if accept(stream, log_ratio + fit - segments.current[cluster]):
            segments.current[cluster] = fit
            atoms[one, MASS] += weight - was
            atoms[other, MASS] += other_weight - other_was
        else:
            atoms[one, field], atoms[other, field] = was, other_was


@inlined
def _jump(base: Base, table: np.ndarray, scratch: Scratch, n_tries: int, stream: Stream) -> float:
    """Splits, merges and trades among the live atoms. Returns the rise in the log likelihood.

    Target: their prior (see `propose`, or `propose_in_pool`), times the likelihood of the nodes.
    Proposal: each kind equally often, on one of the k atoms or on a pair. A pool gets as many
    updates of its clusters' weights.
    Ratio: that of the proposal, times that of the likelihoods, times 2 concentration / (k + 1) for
    a split, or k / (2 concentration) for a merge.
    """
    (atoms, _, factor), nodes, segments = scratch.live, scratch.nodes, scratch.segments
    (first, last), pooled = count_fields(base.d, table, MASS), is_pool(base.d, table)
    concentration, within = table[0, SHARED if pooled else WEIGHT], table[0, WITHIN]
    n, least, repeats, rise = segments.nodes[-1], scratch.tuning.least, scratch.bins.repeats, 0.0
    set_peak(atoms, nodes, n)
    for slot in range(LIVE, int(atoms[0, END])):
        evaluate_atom(atoms, slot, nodes, n)
    for done in range((1 + pooled) * n_tries + 1):  # round 0 only finds the present likelihood
        move, fresh, log_ratio = Move(ZERO, ZERO, ZERO), ZERO, 0.0
        if done:
            if pooled and uniform(stream) < 0.5:
                _update_weights(base.d, atoms, nodes, repeats, segments, (within, least), stream)
                continue
            move, n_live = choose_move(atoms, stream), atoms[0, END] - LIVE
            if move.kind < 0:
                continue
            if pooled:
                log_ratio = propose_in_pool(base, atoms, move, within, least, factor, stream)
            else:
                log_ratio = propose(base, atoms, move, least, factor, stream)
            if move.kind == SPLIT:
                log_ratio += math.log(2 * concentration / (n_live + 1))
            elif move.kind == MERGE:
                log_ratio -= math.log(2 * concentration / n_live)
            if not log_ratio > -math.inf:
                continue
            fresh = 1 + (move.kind != MERGE)
        for slot in range(FIRST, FIRST + fresh):
            evaluate_atom(atoms, slot, nodes, n)
        change = 0.0
        for c in range(last - first):
            start, stop = segments.nodes[c], segments.nodes[c + 1]
            fit = _segment_log_likelihood(
                atoms, first + c, nodes, repeats[start:stop], start, fresh, move
            )
            segments.proposed[c] = fit
            change += fit - segments.current[c] if done else 0.0
            rise -= 0.0 if done else fit
        if accept(stream, log_ratio + change):
            for c in range(last - first):
                segments.current[c] = segments.proposed[c]
            if done:
                make_move(atoms, nodes, n, move)
    for c in range(last - first):
        rise += segments.current[c]
    return rise


@subroutine
def _log_likelihood_of_rows(
    values: np.ndarray, scratch: Scratch, draw: bool, stream: Stream
) -> float:
    """That of the picked rows. With `draw` each gets an atom in `drawn`, whose `COUNT` rises."""
    atoms, block, ends, result = scratch.live.atoms, scratch.block, scratch.segments.picked, 0.0
    first, last = count_fields(values.shape[1], atoms, MASS)
    for slot in range(int(atoms[0, END])):
        atoms[slot, COUNT] = 0.0
        if slot < LIVE:  # the working records are no part of the mixture
            atoms[slot, MASS] = 0.0
    for c in range(last - first):
        for slot in range(LIVE, int(atoms[0, END])):
            atoms[slot, MASS] = atoms[slot, first + c]
        for start in range(ends[c], ends[c + 1], BLOCK):
            size = load_rows(block, values, scratch.picked[start : ends[c + 1]])
            evaluate_records(atoms, block, size)
            result += log_total(block, size)
            if draw:
                choose_records(atoms, block, size, stream)
                for i in range(size):
                    scratch.drawn[start + i] = int(block.chosen[i])
                    atoms[scratch.drawn[start + i], COUNT] += 1
    for slot in range(LIVE, int(atoms[0, END])):  # `MASS` is the sum over clusters again
        for field in range(first, last - 1):
            atoms[slot, MASS] += atoms[slot, field]
    return result


@inlined
def _draw_live_atoms(base: Base, table: np.ndarray, scratch: Scratch, stream: Stream) -> bool:
    """Draw the weights, and an atom for each heavy component. False if one is lost to rounding."""
    (atoms, place, factor), pooled = scratch.live, is_pool(base.d, table)
    (first, last), atoms[0, END] = count_fields(base.d, table), LIVE
    for slot in range(1, int(table[0, END])):
        place[slot], top = 0, int(atoms[0, END])
        if table[slot, COUNT] == 0:
            continue
        for field in range(table.shape[1]):
            atoms[top, field] = table[slot, field]
        atoms[top, MASS] = 0.0
        for field in range(first, last):
            shape = table[slot, field] + prior_weight(table, slot, pooled)
            weight = gamma(stream, shape) if table[0, field] > 0 or not pooled else 0.0
            atoms[top, MASS] += weight
            if pooled:
                atoms[top, field] = weight
        if atoms[top, MASS] >= scratch.tuning.least:
            draw_atom(base, atoms, top, stream)
            fill_sums(base.d, atoms, top, factor)
            place[slot], atoms[0, END] = top, top + 1
            if fill_atom(base, atoms, top, 0.0) == -math.inf:
                return False
    return True


@inlined
def _replace_components(
    base: Base, table: np.ndarray, rows: Rows, scratch: Scratch, n: int
) -> None:
    """Put the live atoms' drawn rows in the place of the heavy components, unless one has none."""
    (atoms, place, _), pooled = scratch.live, is_pool(base.d, table)
    top, first = int(atoms[0, END]), count_fields(base.d, table)[0]
    for slot in range(LIVE, top):
        if atoms[slot, COUNT] == 0:
            return
    for slot in range(1, int(table[0, END])):
        table[slot, COUNT] *= place[slot] == 0
    for slot in range(LIVE, top):
        place[slot] = free_slot(base.d, table)
        table[place[slot], COUNT] = atoms[slot, COUNT]
        if pooled:
            table[place[slot], SHARE] = atoms[slot, SHARE]
    for i in range(n):
        row, slot = scratch.picked[i], place[scratch.drawn[i]]
        rows.labels[row] = slot
        add_moments(base.d, table, slot, rows.values, row, 1.0)
        if pooled:
            table[slot, first + rows.clusters[row]] += 1
    for slot in range(LIVE, top):
        refresh(base, table, place[slot])


@subroutine
def reversible_jump(
    base: Base, table: np.ndarray, rows: Rows, members: np.ndarray, scratch: Scratch, stream: Stream
) -> None:
    """Leave the posterior of the labels invariant, reversibly, by splits, merges and trades.

    Each component gets a gamma weight, and the heavier ones take part, with their rows. The labels
    are drawn at the end, and nothing changes if that would leave a component empty. `members` are
    all the table's rows, sorted by cluster.

    Target: the posterior of those components' weights and atoms, with the likelihood L of the rows.
    Proposal: many steps of `_jump`, which is reversible under the likelihood N of a few nodes.
    Ratio: L(new) N(old) / (L(old) N(new)) (Liu 2001, surrogate transitions).
    """
    if not _draw_live_atoms(base, table, scratch, stream):
        return
    place, segments, values = scratch.live.place, scratch.segments, rows.values
    n = segments.picked[0] = segments.nodes[0] = ZERO
    for c in range(len(segments.current)):
        for row in members[segments.rows[c] : segments.rows[c + 1]]:
            scratch.picked[n], n = row, n + (place[rows.labels[row]] > 0)
        own, segments.picked[c + 1] = scratch.picked[segments.picked[c] : n], n
        at = segments.nodes[c]
        segments.nodes[c + 1] = place_nodes(scratch.bins, scratch.tuning, values, own, at)
    if n == 0:
        return
    n_nodes = segments.nodes[-1]
    # The flags are expressions because Numba would compile a copy for each literal.
    before = _log_likelihood_of_rows(values, scratch, n < 0, stream) if n_nodes < n else 0.0
    rise = _jump(base, table, scratch, count_tries(scratch.tuning, n, n_nodes), stream)
    after = _log_likelihood_of_rows(values, scratch, n > 0, stream)
    if n_nodes == n or accept(stream, after - before - rise):
        _replace_components(base, table, rows, scratch, n)
