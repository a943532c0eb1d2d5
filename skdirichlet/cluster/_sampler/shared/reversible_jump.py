"""Moves of a pool's larger components and of the clusters' weights on them, with no labels.

Cluster c's weight on component k is drawn as w ~ Gamma(rows + a), with a = the observation
concentration times k's share, and takes the place of that count in the table of atoms. A
component's weight g is the sum over clusters. Every move keeps each cluster's total weight.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import ZERO, inlined, subroutine
from skdirichlet._numerics.stream import Stream, accept, gamma, normal, uniform
from skdirichlet._numerics.vector_math import exp, log
from skdirichlet.cluster._model.components import COUNT, END, MASS, Base
from skdirichlet.cluster._model.points import Points
from skdirichlet.cluster._model.pool import SHARE, SHARED, WITHIN, count_fields
from skdirichlet.cluster._sampler.moments import (
    FIRST,
    GUIDE,
    LIVE,
    LOG_PRIOR,
    MERGE,
    SECOND,
    SPLIT,
    TRADE,
    WHOLE,
    Move,
    blend,
    draw_piece,
    fill_atom,
    fill_sums,
    log_prior_over_guide,
    set_guide,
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
from skdirichlet.cluster._sampler.shared.rows import Seating
from skdirichlet.cluster._sampler.tuning import count_tries

_WIDEST_ODDS = 5.0  # the log odds of the two parts of a split share are uniform within this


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
def _beta_log_odds(a: float, b: float, stream: Stream) -> float:
    """The log odds of a Beta(a, b) draw, which a small a or b cannot make underflow."""
    odds = math.log(gamma(stream, a + 1) / gamma(stream, b + 1))
    return odds + math.log(1 - uniform(stream)) / a - math.log(1 - uniform(stream)) / b


@inlined
def _tilt(one: float, other: float, a: float, b: float, step: float) -> tuple[float, float, float]:
    """Two weights, with their sum kept and `step` added to the log odds of the second.

    Also the log ratio of their Gamma(a) and Gamma(b) priors, as a density of those log odds.
    """
    if one + other < 1e-280:
        return one, other, 0.0
    rise = exp(step)
    scale = (one + other) / (one + other * rise)
    return one * scale, other * rise * scale, (a + b) * log(scale) + b * step


@subroutine
def _propose_components(
    base: Base,
    atoms: np.ndarray,
    move: Move,
    within: float,
    least: float,
    factor: np.ndarray,
    stream: Stream,
) -> float:
    """Put what replaces the move's records in `FIRST` and `SECOND`; return part of the log ratio.

    Target: components have the intensity shared_concentration / share, times the gamma densities
    of their weights, times b = base(atom), here as a density of the sums.
    Proposal: a split draws the log odds of the shares uniformly within +-L, divides each cluster's
    weight by the prior's beta law, and draws the lighter part's atom from the guide. A trade adds
    one symmetric step to every cluster's log odds, and the weight that passes has such an atom.
    Ratio: L * base(piece) / guide(piece) * b(rest) / b(whole) for a split, in which the beta laws
    cancel, and its inverse for a merge. A trade has the ratio of the two b and of `_tilt`'s priors.
    """
    d, (kind, one, other), (first, last) = base.d, move, count_fields(base.d, atoms)
    for slot in (one, other):  # moves of the weights leave the sums behind
        fill_sums(d, atoms, slot, factor)
        if fill_atom(base, atoms, slot, least) == -math.inf:
            return -math.inf
    a, b, mass = within * atoms[one, SHARE], within * atoms[other, SHARE], 0.0
    atoms[FIRST, SHARE], atoms[SECOND, SHARE] = atoms[one, SHARE], atoms[other, SHARE]
    log_ratio = -atoms[one, LOG_PRIOR] - math.log(atoms[one, MASS])
    if kind == SPLIT:
        part = 1 / (1 + exp(_WIDEST_ODDS * (2 * uniform(stream) - 1)))
        for field in range(first, last):
            odds = 0.0
            if atoms[one, field] > 0:
                odds = _beta_log_odds(a * part, a * (1 - part), stream)
            atoms[FIRST, field] = atoms[one, field] / (1 + math.exp(odds))
            atoms[SECOND, field] = atoms[one, field] / (1 + math.exp(-odds))
            mass += atoms[SECOND, field]
        if 2 * mass > atoms[one, MASS]:
            part, mass = 1 - part, atoms[one, MASS] - mass
            for field in range(first, last):
                atoms[FIRST, field], atoms[SECOND, field] = (
                    atoms[SECOND, field],
                    atoms[FIRST, field],
                )
        atoms[FIRST, SHARE] *= 1 - part
        atoms[SECOND, SHARE] *= part
        if mass < least:
            return -math.inf
    elif kind == MERGE:
        if abs(math.log(a / b)) > _WIDEST_ODDS:
            return -math.inf
        atoms[FIRST, SHARE] += atoms[other, SHARE]
        for field in range(first, last):
            atoms[FIRST, field] = atoms[one, field] + atoms[other, field]
    else:
        step = normal(stream) * exp(0.7 - 4.5 * uniform(stream))
        for field in range(first, last):
            tilted = _tilt(atoms[one, field], atoms[other, field], a, b, step)
            atoms[FIRST, field], atoms[SECOND, field] = tilted[0], tilted[1]
            log_ratio, mass = log_ratio + tilted[2], mass + tilted[1] - atoms[other, field]
        log_ratio -= atoms[other, LOG_PRIOR] + math.log(atoms[other, MASS])

    set_guide(base, atoms, move, stream)
    if kind != MERGE:
        draw_piece(base, atoms, mass, factor, stream)
    if kind == TRADE:
        blend(atoms, SECOND, other, 1.0, SECOND, 1.0, d)
    blend(atoms, FIRST, WHOLE, 1.0, SECOND, -1.0 * (kind != MERGE), d)
    for slot in range(FIRST, FIRST + 1 + (kind != MERGE)):
        if fill_atom(base, atoms, slot, least) == -math.inf:
            return -math.inf
        if slot == FIRST or kind == TRADE:
            log_ratio += atoms[slot, LOG_PRIOR] + math.log(atoms[slot, MASS])
    if kind == TRADE:
        return log_ratio
    gain = math.log(_WIDEST_ODDS) + log_prior_over_guide(
        d, atoms, SECOND if kind == SPLIT else other
    )
    return log_ratio + (gain if kind == SPLIT else -gain)


@inlined
def _trade_weights(
    atoms: np.ndarray, field: int, within: float, least: float, stream: Stream
) -> tuple[Move, float, float, float]:
    """Propose new weights for two components in one cluster: the pair, the weights, the log ratio.

    Target: the two weights' gamma priors, given their sum, with the atoms as they are.
    Proposal: a random walk on their log odds or, one time in four, a draw from that prior.
    Ratio: that of the priors for the walk, and 1 for the draw. The caller adds the likelihood.
    """
    n_live = int(atoms[0, END]) - LIVE
    one = LIVE + int(n_live * uniform(stream))
    other = LIVE + (one - LIVE + 1 + int((n_live - 1) * uniform(stream))) % n_live
    was, other_was = atoms[one, field], atoms[other, field]
    a, b, both = within * atoms[one, SHARE], within * atoms[other, SHARE], was + other_was
    if uniform(stream) < 0.25:
        odds = _beta_log_odds(a, b, stream)
        weight, other_weight = both / (1 + math.exp(-odds)), both / (1 + math.exp(odds))
        log_ratio = 0.0
    else:
        step = normal(stream) * exp(2.5 * uniform(stream)) * math.sqrt(9 / (2 + both))
        weight, other_weight, log_ratio = _tilt(was, other_was, a, b, step)
    if min(atoms[one, MASS] + weight - was, atoms[other, MASS] + other_weight - other_was) < least:
        log_ratio = -math.inf
    return Move(TRADE, one, other), weight, other_weight, log_ratio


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
    """A try of `_trade_weights` in a random cluster, as many times as there are clusters."""
    (first, last), (within, least), none = count_fields(d, atoms), limits, Move(ZERO, ZERO, ZERO)
    for _ in range(last - first if atoms[0, END] > LIVE + 1 else 0):
        cluster = int((last - first) * uniform(stream))
        field, start, stop = first + cluster, segments.nodes[cluster], segments.nodes[cluster + 1]
        if start == stop:
            continue
        (_, one, other), weight, other_weight, log_ratio = _trade_weights(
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

    Target: the prior of `_propose_components`, times the likelihood of the nodes.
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
            log_ratio = _propose_components(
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
