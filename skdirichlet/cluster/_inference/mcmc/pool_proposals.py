"""Proposals for a pool's larger components, and for the clusters' weights on them.

Cluster c's weight on component k is drawn as w ~ Gamma(rows + a), with a = the observation
concentration times k's share, and takes the place of that count in the table of atoms. A
component's weight g is the sum over clusters. Every move keeps each cluster's total weight.
"""

from __future__ import annotations

import math

import numpy as np

from skdirichlet._numerics.compile import inlined, subroutine
from skdirichlet._numerics.stream import Stream, gamma, normal, uniform
from skdirichlet._numerics.vector_math import exp, log
from skdirichlet.cluster._inference.mcmc.moments import (
    FIRST,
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
    log_prior_over_proposal,
    set_proposal,
)
from skdirichlet.cluster._model.pool import SHARE, count_fields
from skdirichlet.cluster._model.records import END, MASS, Base

_WIDEST_ODDS = 5.0  # a split share's log odds are uniform within this: parts down to 1%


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
def propose_in_pool(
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
    weight by the prior's beta, and draws the lighter part's atom as `propose` does. A trade
    adds one symmetric step to every cluster's log odds, and what passes has such an atom.
    Ratio: L * base(piece) / proposal(piece) * b(rest) / b(whole) for a split, where the betas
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

    set_proposal(base, atoms, move, stream)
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
    gain = math.log(_WIDEST_ODDS) + log_prior_over_proposal(
        d, atoms, SECOND if kind == SPLIT else other
    )
    return log_ratio + (gain if kind == SPLIT else -gain)


@inlined
def trade_weights(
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
