"""Proposals that keep the total weight, mean and second moment of the components they touch.

They follow Richardson and Green (1997). Here a record's `SCRATCH` is its weight g, and its sums are
g times its atom's moments. In those coordinates a merge is an addition, and the change of variables
is a power of g.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from skdirichlet._numerics.compile import inlined, kernel
from skdirichlet.cluster._model.components import (
    COUNT,
    HEAD,
    LEVEL,
    MARGINAL,
    POWER,
    SCRATCH,
    Base,
    copy_record,
    draw_atom,
    factorise,
    refresh,
)

SPLIT, MERGE, TRADE = range(3)
# A table of atoms starts with four working records, and the mixture's own follow from `LIVE` on.
_WHOLE, _GUIDE, FIRST, SECOND, LIVE = range(5)
variable: Any = np.int64  # Numba compiles a callee afresh for each constant that it is passed


@kernel
def _blend(table: np.ndarray, into: int, one: int, a: float, other: int, b: float, d: int) -> None:
    """Set a record's weight and sums to a times one record's plus b times another's."""
    table[into, SCRATCH] = a * table[one, SCRATCH] + b * table[other, SCRATCH]
    for at in range(HEAD, HEAD + d * (d + 1)):
        table[into, at] = a * table[one, at] + b * table[other, at]


@kernel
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
            table[slot, HEAD + a * (d + 1) + b] = table[slot, SCRATCH] * entry
        table[slot, HEAD + a * (d + 1) + d] = table[slot, SCRATCH] * factor[a, d]


@kernel
def fill_atom(base: Base, table: np.ndarray, slot: int, least: float) -> float:
    """Set a record's atom from its weight and sums, and return their log prior density.

    That is up to a constant, and is kept in `MARGINAL`. It is minus infinity for a weight under
    `least`, or a covariance that is not positive definite.
    """
    d, weight = base.d, table[slot, SCRATCH]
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
    table[slot, MARGINAL] = result
    return result


@inlined
def _log_prior_over_guide(d: int, table: np.ndarray, slot: int) -> float:
    """At a record's atom: the prior density, over the posterior given the guide's sums."""
    total = 0.0
    for a in range(d):
        at = HEAD + (d + a) * (d + 1)
        total += table[_GUIDE, COUNT] * table[slot, at + d] ** 2
        for b in range(a + 1):
            sums, entry = HEAD + b * (d + 1), table[slot, at + b]
            total -= entry * (2 * table[slot, at + d] * table[_GUIDE, sums + d])
            for c in range(b + 1):
                total += (1 + (c < b)) * entry * table[slot, at + c] * table[_GUIDE, sums + c]
    return table[_GUIDE, MARGINAL] - table[_GUIDE, COUNT] * table[slot, LEVEL] + total / 2


@kernel
def propose(
    base: Base,
    atoms: np.ndarray,
    kind: int,
    one: int,
    other: int,
    least: float,
    factor: np.ndarray,
    rng: np.random.Generator,
) -> float:
    """Put what replaces `one` and `other` in `FIRST` and `SECOND`; return the log prior ratio.

    The ratio includes the proposal's density. A split takes from the whole a piece drawn near it,
    and a trade passes such a piece from one component to the other.
    """
    d, whole = base.d, variable(_WHOLE)
    guide, first, second = whole + _GUIDE, whole + FIRST, whole + SECOND
    _blend(atoms, whole, one, 1.0, other, 1.0 * (kind != SPLIT), d)
    total, atoms[guide, COUNT] = atoms[whole, SCRATCH], math.floor(27 ** rng.random())
    if total <= 2 * least:
        return -math.inf
    _blend(atoms, guide, whole, atoms[guide, COUNT] / total, whole, 0.0, d)
    refresh(base, atoms, guide)
    span = math.log(total / (2 * least))
    piece = other
    if kind != MERGE:
        piece = second
        copy_record(atoms, guide, piece)
        draw_atom(base, atoms, piece, rng)
        atoms[piece, SCRATCH] = least * math.exp(span * rng.random())
        fill_sums(d, atoms, piece, factor)
    if kind == TRADE:
        _blend(atoms, second, other, 1.0, piece, 0.5 if rng.random() < 0.5 else -0.5, d)
    _blend(atoms, first, whole, 1.0, second, -1.0 * (kind != MERGE), d)
    log_ratio = fill_atom(base, atoms, first, least) - atoms[one, MARGINAL]
    if kind != MERGE:
        log_prior = fill_atom(base, atoms, second, least)
        if kind == TRADE or log_prior == -math.inf:
            return log_ratio + log_prior - atoms[other, MARGINAL]
    gain = math.log(span) + _log_prior_over_guide(d, atoms, piece)
    return log_ratio + (gain if kind == SPLIT else -gain)
