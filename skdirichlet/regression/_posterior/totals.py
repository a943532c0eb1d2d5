"""Draws of sums of the rows' expected outcomes, without holding rows by draws."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skdirichlet._numerics.compile import lean_kernel
from skdirichlet._table import Table
from skdirichlet.regression._posterior.predictive import Predictive

_N_STAND_INS = 256  # values a draw that stand for the law of new groups
_N_LIKE_THE_FITTED = 64
_FEWEST_PAIRS = 2048  # of a row and a stand-in, so that their pairing adds no noise to speak of


class Placed(NamedTuple):
    """Rows that all have effects, some of them copies of a row with new groups or levels."""

    predictive: Predictive
    table: Table
    source: np.ndarray  # the row that each is a copy of
    share: np.ndarray  # of that row


def place_strangers(predictive: Predictive, table: Table) -> Placed:
    """Give new groups and levels stand-ins, which make up their law afresh at each draw.

    A sum over the rows then integrates that law out within the draw, as `Predictive.mean` does
    across the draws, for the cost of one value a row.
    """
    rng, population = np.random.default_rng(0), predictive.population
    new_group = (table.codes < 0) & predictive.has_effects
    new_level = (table.other_codes < 0).reshape(-1, table.n_rows)
    strangers = new_group | new_level.any(axis=0)
    if not strangers.any():
        return Placed(predictive, table, np.arange(table.n_rows), np.ones(table.n_rows))

    main = _stand_ins(predictive, rng) if new_group.any() else population.values[:0]
    factors = []
    for factor in predictive.factors:
        extra = factor.stand_ins(_N_STAND_INS, rng)
        values = np.concatenate([factor.values, extra], dtype=factor.values.dtype)
        factors.append(factor._replace(values=values))
    n_seen = [len(factor.values) for factor in predictive.factors]
    n_extra = [len(factor.values) - seen for factor, seen in zip(factors, n_seen, strict=True)]
    most = max(len(main), *n_extra, 1)
    copies = np.where(strangers, min(-(-_FEWEST_PAIRS // strangers.sum()), most), 1)
    source = np.arange(table.n_rows).repeat(copies)
    table, turn = table.take(source), np.cumsum(strangers[source])
    table.codes[new_group[source]] = len(population.values) + turn[new_group[source]] % len(main)
    for codes, seen, count in zip(table.other_codes, n_seen, n_extra, strict=True):
        codes[:] = np.where(codes < 0, seen + turn % count, codes)
    population = replace(population, values=np.concatenate([population.values, main]))
    predictive = replace(predictive, population=population, factors=factors)
    return Placed(predictive, table, source, 1 / copies[source])


def _stand_ins(predictive: Predictive, rng: np.random.Generator) -> np.ndarray:
    """(stand-in, term, draw) effects of new groups, in a new order at each draw."""
    population, rule = predictive.population, predictive.family.new_group
    if rule == "law":
        values = population.spanning(_N_STAND_INS, rng)
    elif len(predictive.typical) > 1:
        values = population.like_the_fitted(
            _N_LIKE_THE_FITTED, predictive.units.factors[0].has_intercept
        )
    else:
        return predictive.typical
    order = rng.random((len(values), 1, values.shape[2])).argsort(axis=0)
    return np.take_along_axis(values, order, axis=0)


def totals(
    predictive: Predictive, table: Table, weights: np.ndarray, bins: np.ndarray, n_bins: int
) -> np.ndarray:
    """(bin, draw) weighted sums of expected outcomes, for rows that `place_strangers` gave."""
    family, units = predictive.family, predictive.units
    if family.has_identity_link:
        return _linear_totals(predictive, table, weights, bins, n_bins) * units.y_scale
    out, known = np.zeros((n_bins, predictive.n_draws)), family.known(table, units)[:, None, None]
    for rows, eta in predictive.etas(table):
        means = family.mean(eta, predictive.parameters, known[rows])
        _add_rows(means, weights[rows], bins[rows], out)
    return out


@lean_kernel
def _add_rows(means: np.ndarray, weights: np.ndarray, bins: np.ndarray, out: np.ndarray) -> None:
    n_rows, n_strata, n_draws = means.shape
    for i in range(n_rows):
        weight, at = weights[i] / n_strata, bins[i]
        for r in range(n_strata):
            for s in range(n_draws):
                out[at, s] += weight * means[i, r, s]


def _linear_totals(
    predictive: Predictive, table: Table, weights: np.ndarray, bins: np.ndarray, n_bins: int
) -> np.ndarray:
    """The mean is linear in the draws, so the rows are summed first."""

    def summed(by: np.ndarray, codes: np.ndarray, n_codes: int) -> sparse.csr_array:
        return sparse.csr_array((by, (bins, codes)), shape=(n_bins, n_codes))

    units, values = predictive.units, predictive.population.values
    (x, z, designs), adding = (
        predictive.design(table),
        summed(weights, np.arange(len(bins)), len(bins)),
    )
    out = (adding @ x) @ predictive.coef
    out += (adding @ ((table.offset + units.y_centre) / units.y_scale))[:, None]
    for term in range(values.shape[1]):
        out += summed(weights * z[:, term], table.codes, len(values)) @ values[:, term]
    for factor, codes, z in zip(predictive.factors, table.other_codes, designs, strict=True):
        for term, column in enumerate(z.T):
            out += summed(weights * column, codes, len(factor.values)) @ factor.values[:, term]
    return out
