"""Proposals that keep the total weight, mean and second moment of the components they touch.

They follow Richardson and Green (1997). Here a record's `MASS` is its weight g, and its sums are
g times its atom's moments. In those coordinates a merge is an addition, and the change of variables
is a power of g.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import as_index, inlined, subroutine
from skdirichlet._numerics.stream import Stream, uniform
from skdirichlet.cluster._model.components import draw_atom, refresh
from skdirichlet.cluster._model.components.normal import factorise
from skdirichlet.cluster._model.records import COUNT, HEAD, LEVEL, MARGINAL, MASS, POWER, Base

SPLIT, MERGE, TRADE = range(3)
# A table of atoms starts with four working records: the components that a move touches taken as
# one, the proposal for pieces, and the two results. The mixture's own follow.
WHOLE, PROPOSAL, FIRST, SECOND, LIVE = map(as_index, range(5))
LOG_PRIOR = MARGINAL  # an atom has no rows of its own, so that field is free


class Move(NamedTuple):
    """A kind of move, and the records that it replaces. A split has `other` equal to `one`."""

    kind: int
    one: int
    other: int


@subroutine
def blend(table: np.ndarray, into: int, one: int, a: float, other: int, b: float, d: int) -> None:
    """Set a record's weight and sums to a times one record's plus b times another's."""
    table[into, MASS] = a * table[one, MASS] + b * table[other, MASS]
    for at in range(HEAD, HEAD + d * (d + 1)):
        table[into, at] = a * table[one, at] + b * table[other, at]


@subroutine
def fill_sums(d: int, table: np.ndarray, slot: int, factor: np.ndarray) -> None:
    """Set a record's sums from its atom and weight. `factor` is d by d + 1 scratch space."""
    for a in range(d):  # solve R (L, mean) = (I, c), so that the covariance is L L'
        at = HEAD + (d + a) * (d + 1)
        for c in range(d + 1):
            entry = table[slot, at + d] if c == d else 1.0 * (c == a)
            for b in range(a):
                entry -= table[slot, at + b] * factor[b, c]
            factor[a, c] = entry / table[slot, at + a]
        for b in range(a + 1):
            entry = 0.0
            for c in range(d + 1):
                entry += factor[a, c] * factor[b, c]
            table[slot, HEAD + a * (d + 1) + b] = table[slot, MASS] * entry
        table[slot, HEAD + a * (d + 1) + d] = table[slot, MASS] * factor[a, d]


@subroutine
def fill_atom(base: Base, table: np.ndarray, slot: int, least: float) -> float:
    """Set a record's atom from its weight and sums, and return their log prior density.

    That is up to a constant, and is kept in `LOG_PRIOR`. It is minus infinity for a weight under
    `least`, or a covariance that is not positive definite.
    """
    d, weight = base.d, table[slot, MASS]
    if weight < least:
        return -math.inf
    log_root = (d * math.log(weight) - factorise(d, table, slot, 1 / weight, 0.0)) / 2
    if not log_root < math.inf:
        return -math.inf
    table[slot, LEVEL], table[slot, POWER] = log_root - d / 2 * math.log(2 * math.pi), 0.0
    result = (base.df + d + 2) * log_root - (1 + d * (d + 3) // 2) * math.log(weight)
    for a in range(d):
        for b in range(d + 1):
            at = HEAD + (d + a) * (d + 1) + b
            table[slot, at] = table[slot, at] * math.sqrt(weight) if b <= a or b == d else 0.0
            result -= table[slot, at] ** 2 * (base.kappa if b == d else 1.0) / 2
    table[slot, LOG_PRIOR] = result
    return result


@inlined
def log_prior_over_proposal(d: int, table: np.ndarray, slot: int) -> float:
    """At a record's atom: the prior density, over the posterior given the proposal's sums."""
    total = 0.0
    for a in range(d):
        at = HEAD + (d + a) * (d + 1)
        total += table[PROPOSAL, COUNT] * table[slot, at + d] ** 2
        for b in range(a + 1):
            sums, entry = HEAD + b * (d + 1), table[slot, at + b]
            total -= entry * (2 * table[slot, at + d] * table[PROPOSAL, sums + d])
            for c in range(b + 1):
                total += (1 + (c < b)) * entry * table[slot, at + c] * table[PROPOSAL, sums + c]
    return table[PROPOSAL, MARGINAL] - table[PROPOSAL, COUNT] * table[slot, LEVEL] + total / 2


@subroutine
def set_proposal(base: Base, atoms: np.ndarray, move: Move, stream: Stream) -> None:
    """Fill `WHOLE`, and give `PROPOSAL` from 1 to 26 imaginary rows with its moments."""
    blend(atoms, WHOLE, move.one, 1.0, move.other, 1.0 * (move.kind != SPLIT), base.d)
    atoms[PROPOSAL, COUNT] = math.floor(math.exp(math.log(27) * uniform(stream)))
    blend(atoms, PROPOSAL, WHOLE, atoms[PROPOSAL, COUNT] / atoms[WHOLE, MASS], WHOLE, 0.0, base.d)
    refresh(base, atoms, PROPOSAL)


@subroutine
def draw_piece(
    base: Base, atoms: np.ndarray, weight: float, factor: np.ndarray, stream: Stream
) -> None:
    """Put in `SECOND` a piece of that weight, with an atom from the proposal."""
    for field in range(HEAD + 2 * base.d * (base.d + 1)):
        atoms[SECOND, field] = atoms[PROPOSAL, field]
    draw_atom(base, atoms, SECOND, stream)
    atoms[SECOND, MASS] = weight
    fill_sums(base.d, atoms, SECOND, factor)


@subroutine
def propose(
    base: Base, atoms: np.ndarray, move: Move, least: float, factor: np.ndarray, stream: Stream
) -> float:
    """Put what replaces the move's records in `FIRST` and `SECOND`; return part of the log ratio.

    Target: components of weight g >= `least` form a Poisson process whose intensity is the
    concentration times p = base(atom) / g, here in the coordinates (g, sums). Every move keeps the
    total of g, so the gamma process's factor exp(-g) cancels.
    Proposal: a piece has an atom from the posterior given 1 to 26 imaginary rows with the whole's
    moments, and a weight that is log-uniform from `least` to half of the whole's, a range of length
    `span`. A split leaves the piece and the rest; a merge takes the lighter component as the piece;
    a trade passes half a piece, either way.
    Ratio: span * base(piece) / proposal(piece) * p(rest) / p(whole) for a split, and its inverse
    for a merge. A symmetric trade has p(first) p(second) / (p(one) p(other)). Each is an
    addition, with Jacobian 1. The caller supplies the likelihood, the concentration and the chance
    of choosing the move.
    """
    d, (kind, one, other) = base.d, move
    set_proposal(base, atoms, move, stream)
    if atoms[WHOLE, MASS] <= 2 * least:
        return -math.inf
    span, piece = math.log(atoms[WHOLE, MASS] / (2 * least)), other if kind == MERGE else SECOND
    if kind != MERGE:
        draw_piece(base, atoms, least * math.exp(span * uniform(stream)), factor, stream)
    if kind == TRADE:
        blend(atoms, SECOND, other, 1.0, piece, 0.5 if uniform(stream) < 0.5 else -0.5, d)
    blend(atoms, FIRST, WHOLE, 1.0, SECOND, -1.0 * (kind != MERGE), d)
    log_ratio = fill_atom(base, atoms, FIRST, least) - atoms[one, LOG_PRIOR]
    if kind != MERGE:
        log_prior = fill_atom(base, atoms, SECOND, least)
        if kind == TRADE or log_prior == -math.inf:
            return log_ratio + log_prior - atoms[other, LOG_PRIOR]
    gain = math.log(span) + log_prior_over_proposal(d, atoms, piece)
    return log_ratio + (gain if kind == SPLIT else -gain)
