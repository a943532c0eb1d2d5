"""Moves of a pool's larger components and weights, with their rows' labels summed out."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import ZERO, inlined, subroutine
from skdirichlet._numerics.stream import Stream, accept, gamma, uniform
from skdirichlet._numerics.vector_math import log
from skdirichlet.cluster._model.components import COUNT, END, MASS, Base
from skdirichlet.cluster._model.points import Points
from skdirichlet.cluster._model.pool import SHARE, SHARED, WITHIN, count_fields
from skdirichlet.cluster._sampler.moments import (
    FIRST,
    GUIDE,
    LIVE,
    MERGE,
    SPLIT,
    Move,
)
from skdirichlet.cluster._sampler.quadrature import place_nodes
from skdirichlet.cluster._sampler.reversible_jump import (
    choose_move,
    clear_counts,
    lift_atom,
    make_move,
    replace_components,
    set_peak,
    weigh_atom,
    weigh_rows,
)
from skdirichlet.cluster._sampler.rows import Rows
from skdirichlet.cluster._sampler.scratch import Scratch
from skdirichlet.cluster._sampler.shared.proposals import propose_components, trade_weights
from skdirichlet.cluster._sampler.shared.rows import Seating
from skdirichlet.cluster._sampler.tuning import count_tries


class Segments(NamedTuple):
    """By cluster: where its picked rows and its nodes start, and its nodes' log likelihood."""

    rows: np.ndarray
    nodes: np.ndarray
    current: np.ndarray
    proposed: np.ndarray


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
def _jump(
    base: Base, pool: np.ndarray, scratch: Scratch, segments: Segments, n_tries: int, stream: Stream
) -> float:
    """Moves of the components and the weights. Returns the rise in the nodes' log likelihood.

    Target: the prior of `propose_components`, times the likelihood of the nodes.
    Proposal: weights or components equally often, the latter as in the nested model's `_jump`.
    Ratio: as there, with the shared concentration.
    """
    atoms, nodes, least, n = (
        scratch.lifted.atoms,
        scratch.nodes,
        scratch.tuning.least,
        segments.nodes[-1],
    )
    (first, last), within, rise = count_fields(base.d, pool), pool[0, WITHIN], 0.0
    set_peak(atoms, nodes, n)
    for slot in range(LIVE, int(atoms[0, END])):
        weigh_atom(atoms, slot, 1.0, nodes, n)
    for done in range(2 * n_tries + 1):  # the first round only finds the present likelihood
        move, fresh, log_ratio = Move(ZERO, ZERO, ZERO), ZERO, 0.0
        if done:
            if uniform(stream) < 0.5:
                limits = within, least
                _update_weights(
                    base.d, atoms, nodes, scratch.bins.repeats, segments, limits, stream
                )
                continue
            move, n_live = choose_move(atoms, stream), atoms[0, END] - LIVE
            if move.kind < 0:
                continue
            log_ratio = propose_components(
                base, atoms, move, within, least, scratch.lifted.factor, stream
            )
            if move.kind == SPLIT:
                log_ratio += math.log(2 * pool[0, SHARED] / (n_live + 1))
            elif move.kind == MERGE:
                log_ratio -= math.log(2 * pool[0, SHARED] / n_live)
            if not log_ratio > -math.inf:
                continue
            fresh = 1 + (move.kind != MERGE)
        for slot in range(FIRST, FIRST + fresh):
            weigh_atom(atoms, slot, 1.0, nodes, n)
        for c in range(last - first):
            start, stop = segments.nodes[c], segments.nodes[c + 1]
            repeats = scratch.bins.repeats[start:stop]
            fit = _segment_log_likelihood(atoms, first + c, nodes, repeats, start, fresh, move)
            segments.proposed[c] = fit
            log_ratio += fit - segments.current[c] if done else 0.0
            rise -= 0.0 if done else fit
        if accept(stream, log_ratio):
            for c in range(last - first):
                segments.current[c] = segments.proposed[c]
            if done:
                make_move(atoms, nodes, n, move)
    for c in range(last - first):
        rise += segments.current[c]
    return rise


@subroutine
def _weigh_clusters(
    values: np.ndarray, scratch: Scratch, ends: np.ndarray, draw: bool, stream: Stream
) -> float:
    """`weigh_rows` for each cluster's picked rows. Each atom's `MASS` ends as it began."""
    atoms, result = scratch.lifted.atoms, 0.0
    first, last = count_fields(values.shape[1], atoms)
    clear_counts(atoms)
    for c in range(last - first):
        for slot in range(LIVE, int(atoms[0, END])):
            atoms[slot, MASS] = atoms[slot, first + c]
        own, drawn = scratch.picked[ends[c] : ends[c + 1]], scratch.drawn[ends[c] : ends[c + 1]]
        result += weigh_rows(
            atoms, values, own, drawn if draw else drawn[:0], scratch.block, stream
        )
    for slot in range(LIVE, int(atoms[0, END])):
        for field in range(first, last - 1):
            atoms[slot, MASS] += atoms[slot, field]
    return result


@subroutine
def reversible_jump_pool(
    base: Base,
    pool: np.ndarray,
    rows: Rows,
    seating: Seating,
    scratch: Scratch,
    segments: Segments,
    stream: Stream,
) -> None:
    """`reversible_jump` for a pool, all of whose rows are sorted in `seating`.

    Target: the posterior of the heavier components' shares, weights and atoms.
    Proposal: many steps of `_jump`, on each cluster's nodes.
    Ratio: the likelihood ratio of the rows, over that of the nodes.
    """
    (atoms, place, _), tuning, values = scratch.lifted, scratch.tuning, rows.values
    (first, last), atoms[0, END] = count_fields(base.d, pool), LIVE
    for slot in range(1, int(pool[0, END])):
        place[slot], pool[slot, MASS], top = 0, 0.0, int(atoms[0, END])
        for field in range(first, last):  # the weights wait in a working record
            shape = pool[slot, field] + pool[0, WITHIN] * pool[slot, SHARE]
            occupied = pool[slot, COUNT] > 0 and pool[0, field] > 0
            atoms[GUIDE, field] = gamma(stream, shape) if occupied else 0.0
            pool[slot, MASS] += atoms[GUIDE, field]
        if pool[slot, MASS] >= tuning.least:
            if not lift_atom(base, pool, slot, scratch.lifted, stream):
                return
            for field in range(first, last):
                atoms[top, field] = atoms[GUIDE, field]
    n = segments.rows[0] = segments.nodes[0] = ZERO
    for c in range(last - first):
        for row in seating.order[seating.ends[c] : seating.ends[c + 1]]:
            scratch.picked[n], n = row, n + (place[rows.labels[row]] > 0)
        own, segments.rows[c + 1] = scratch.picked[segments.rows[c] : n], n
        segments.nodes[c + 1] = place_nodes(scratch.bins, tuning, values, own, segments.nodes[c])
    if n == 0:
        return
    n_nodes, before = segments.nodes[-1], 0.0
    if n_nodes < n:
        before = _weigh_clusters(values, scratch, segments.rows, n < 0, stream)
    rise = _jump(base, pool, scratch, segments, count_tries(tuning, n, n_nodes), stream)
    after = _weigh_clusters(values, scratch, segments.rows, n > 0, stream)
    if n_nodes < n and not accept(stream, after - before - rise):
        return
    if replace_components(base, pool, rows, scratch.picked[:n], scratch.drawn[:n], scratch.lifted):
        for slot in range(LIVE, int(atoms[0, END])):
            pool[place[slot], SHARE] = atoms[slot, SHARE]
        for row in scratch.picked[:n]:
            pool[rows.labels[row], first + seating.cluster[row]] += 1
