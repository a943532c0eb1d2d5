"""Components for counts and for categories.

A count's row has two values: the count y and its exposure e. A component is a Poisson rate, whose
prior is Gamma(`df`, `kappa`). Densities leave out e^y / y!, which is the same under every rate.

A category's row has one value, its number among the `df` categories. A component is one category,
with a uniform prior, so a Dirichlet process of them gives the chances a Dirichlet distribution.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from skdirichlet._numerics.compile import inlined
from skdirichlet._numerics.stream import Stream, gamma, uniform
from skdirichlet._numerics.vector_math import log
from skdirichlet.cluster._model.records import (
    CATEGORY,
    COUNT,
    HEAD,
    LEVEL,
    MARGINAL,
    POISSON,
    POWER,
    WEIGHT,
    Base,
)

# `POWER` marks what a record holds, which for a normal component is never negative.
RATE, GAMMA, ONE_CATEGORY, ANY_CATEGORY = -1.0, -2.0, -3.0, -4.0
_TOTAL, _EXPOSURE = HEAD + 2, HEAD + 5  # the sums of a count's two values
_SHAPE, _RATE = HEAD + 6, HEAD + 7  # of the gamma. An atom has its log rate and its rate there.
_CATEGORY = HEAD + 2
_IMPOSSIBLE = -1e30  # a log probability; finite, so that differences are never NaN


@inlined
def refresh(base: Base, table: np.ndarray, slot: int) -> None:
    """Turn a record's count and sums into its predictive and its log marginal likelihood."""
    n = table[slot, WEIGHT] = table[slot, COUNT]
    if base.family == POISSON:
        shape, rate = base.df + table[slot, _TOTAL], base.kappa + table[slot, _EXPOSURE]
        level = shape * math.log(rate) - math.lgamma(shape)
        table[slot, _SHAPE], table[slot, _RATE] = shape, rate
        table[slot, LEVEL], table[slot, POWER] = level, GAMMA
        table[slot, MARGINAL] = base.df * math.log(base.kappa) - math.lgamma(base.df) - level
    elif n == 0:
        table[slot, LEVEL], table[slot, POWER] = -math.log(base.df), ANY_CATEGORY
        table[slot, MARGINAL] = 0.0
    else:
        category = table[slot, _CATEGORY] = np.rint(table[slot, HEAD + 1] / n)
        agree = table[slot, HEAD] == n * category**2 and table[slot, HEAD + 1] == n * category
        table[slot, LEVEL], table[slot, POWER] = 0.0, ONE_CATEGORY
        table[slot, MARGINAL] = -math.log(base.df) if agree else _IMPOSSIBLE


@inlined
def draw_atom(base: Base, table: np.ndarray, slot: int, stream: Stream) -> None:
    """Replace a refreshed record's predictive by a rate or a category from its posterior."""
    if base.family == POISSON:
        rate = gamma(stream, table[slot, _SHAPE]) / table[slot, _RATE] + 1e-300
        table[slot, _SHAPE], table[slot, _RATE], table[slot, POWER] = math.log(rate), rate, RATE
    elif table[slot, POWER] == ANY_CATEGORY:
        table[slot, _CATEGORY] = math.floor(base.df * uniform(stream))
        table[slot, LEVEL], table[slot, POWER] = 0.0, ONE_CATEGORY


@inlined
def log_density(table: np.ndarray, slot: int, value: float, exposure: float) -> float:
    """A record's, at one row."""
    kind = table[slot, POWER]
    if kind == RATE:
        return value * table[slot, _SHAPE] - exposure * table[slot, _RATE]
    if kind == GAMMA:
        shape = table[slot, _SHAPE] + value
        return table[slot, LEVEL] + math.lgamma(shape) - shape * log(table[slot, _RATE] + exposure)
    if kind == ONE_CATEGORY and value != table[slot, _CATEGORY]:
        return _IMPOSSIBLE
    return table[slot, LEVEL]


def log_constant(rows: np.ndarray) -> np.ndarray:
    """What the densities of counts leave out."""
    return special.xlogy(rows[:, 0], rows[:, 1]) - special.gammaln(rows[:, 0] + 1)


def mean_rates(records: np.ndarray) -> np.ndarray:
    """Each atom's rate, or each other record's posterior mean of it."""
    is_atom = records[:, POWER] == RATE
    return np.where(
        is_atom, records[:, _RATE], records[:, _SHAPE] / np.where(is_atom, 1, records[:, _RATE])
    )


def chances(records: np.ndarray, n_categories: int) -> np.ndarray:
    """(record, category)."""
    own = records[:, _CATEGORY, None] == np.arange(n_categories)
    return np.where(records[:, POWER, None] == ONE_CATEGORY, own, 1 / n_categories)


def tails(base: Base, records: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(side, row, record): refreshed records' chances below and above values that end in .5."""
    above = np.ceil(rows[:, :1])
    if base.family == CATEGORY:
        is_below, own = np.arange(base.df) < above, chances(records, int(base.df)).T
        return np.array([is_below @ own, ~is_below @ own])
    shape, rate, exposure, least = (
        records[:, _SHAPE],
        records[:, _RATE],
        rows[:, 1:],
        np.maximum(above, 1),
    )
    lower = special.betainc(shape, least, rate / (rate + exposure))
    upper = special.betainc(least, shape, exposure / (rate + exposure))
    return np.array([np.where(above > 0, lower, 0.0), np.where(above > 0, upper, 1.0)])


def log_dirichlet_multinomial(totals: np.ndarray, concentrations: np.ndarray) -> np.ndarray:
    """For each concentration, the log probability of rows with these counts (cluster, category)."""
    whole, shape = concentrations[:, None], concentrations[:, None] / totals.shape[1]
    cells = special.gammaln(shape + totals.ravel()) - special.gammaln(shape)
    return cells.sum(axis=1) - (
        special.gammaln(whole + totals.sum(axis=1)) - special.gammaln(whole)
    ).sum(axis=1)
