"""Draws of sums of the rows' expected outcomes, without holding rows by draws."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skdirichlet._table import Table
from skdirichlet.regression._posterior.predictive import Predictive

_N_SAMPLED = 256  # values a draw that stand for the distribution of new groups
_N_LIKE_THE_FITTED = 64  # fewer, as they differ only in their slopes
_FEWEST_PAIRS = 2048  # of a row and a sampled effect, so that the pairing adds little noise


class Scale(NamedTuple):
    """What is averaged: its mean and variance, given what `Family.mean` is given."""

    mean: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    variance: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    is_linear: bool  # the mean is eta


LINK = Scale(lambda eta, *_: eta, lambda eta, *_: np.zeros_like(eta), True)


def outcome_scale(family: Any, scores: np.ndarray | None = None) -> Scale:
    """That of the outcome. Ordered classes count as their `scores`, or else as their ranks."""
    if scores is None or (scores == np.arange(len(scores))).all():
        return Scale(family.mean, family.outcome_variance, family.has_identity_link)

    def mean(eta: np.ndarray, parameters: np.ndarray, known: np.ndarray) -> np.ndarray:
        return np.tensordot(scores, family.chances(eta, parameters), 1)

    def variance(eta: np.ndarray, parameters: np.ndarray, known: np.ndarray) -> np.ndarray:
        squares = np.subtract.outer(scores, mean(eta, parameters, known)) ** 2
        return np.sum(squares * family.chances(eta, parameters), axis=0)

    return Scale(mean, variance, False)


class Sampled(NamedTuple):
    """Rows that all have effects, some of them copies of a row with new groups or levels."""

    predictive: Predictive
    table: Table
    source: np.ndarray  # the row that each is a copy of
    share: np.ndarray  # of that row


def sample_new_groups(predictive: Predictive, table: Table, weights: np.ndarray) -> Sampled:
    """Give new groups and levels effects from a stratified sample, which is fresh at each draw.

    A sum over the rows then integrates them out within the draw, as `Predictive.mean` does across
    the draws, for the cost of one value a row. A row with much of the weight gets more.
    """
    rng, population = np.random.default_rng(0), predictive.population
    new_group = (table.codes < 0) & predictive.has_effects
    new_level = (table.other_codes < 0).reshape(-1, table.n_rows)
    is_new = new_group | new_level.any(axis=0)
    if not is_new.any():
        return Sampled(predictive, table, np.arange(table.n_rows), np.ones(table.n_rows))

    main = _sample(predictive, rng) if new_group.any() else population.values[:0]
    factors = []
    for factor in predictive.factors:
        extra = factor.stand_ins(_N_SAMPLED, rng)
        values = np.concatenate([factor.values, extra], dtype=factor.values.dtype)
        factors.append(factor._replace(values=values))
    n_seen = [len(factor.values) for factor in predictive.factors]
    n_extra = [len(factor.values) - seen for factor, seen in zip(factors, n_seen, strict=True)]
    most = max(len(main), *n_extra, 1)
    shares = weights * is_new / max(weights @ is_new, np.finfo(float).tiny)
    copies = np.ceil(_FEWEST_PAIRS * shares).clip(1, most).astype(np.intp)
    source = np.arange(table.n_rows).repeat(copies)
    table, turn = table.take(source), np.cumsum(is_new[source])
    table.codes[new_group[source]] = len(population.values) + turn[new_group[source]] % len(main)
    for codes, seen, count in zip(table.other_codes, n_seen, n_extra, strict=True):
        codes[:] = np.where(codes < 0, seen + turn % count, codes)
    population = replace(population, values=np.concatenate([population.values, main]))
    predictive = replace(predictive, population=population, factors=factors)
    return Sampled(predictive, table, source, 1 / copies[source])


def _sample(predictive: Predictive, rng: np.random.Generator) -> np.ndarray:
    """(sample, term, draw) effects of new groups, in a new order at each draw."""
    population, rule = predictive.population, predictive.family.new_group
    if rule == "distribution":
        values = population.spanning(_N_SAMPLED, rng)
    elif len(predictive.typical) > 1:
        values = population.like_the_fitted(
            _N_LIKE_THE_FITTED, predictive.units.factors[0].has_intercept
        )
    else:
        return predictive.typical
    order = rng.random((len(values), 1, values.shape[2])).argsort(axis=0)
    return np.take_along_axis(values, order, axis=0)


def totals(
    predictive: Predictive,
    table: Table,
    weights: np.ndarray,
    bins: np.ndarray,
    n_bins: int,
    scale: Scale,
) -> np.ndarray:
    """(bin, draw) weighted sums of expected outcomes, for rows that `sample_new_groups` gave."""
    units = predictive.units
    if scale.is_linear:
        return _linear_totals(predictive, table, weights, bins, n_bins) * units.y_scale
    order, out = np.argsort(bins, kind="stable"), np.zeros((n_bins, predictive.n_draws))
    table, weights, bins = table.take(order), weights[order], bins[order]
    known = predictive.family.known(table, units)[:, None, None]
    for rows, eta in predictive.etas(table):
        means = scale.mean(eta, predictive.parameters, known[rows])
        means = np.einsum("i,irs->is", weights[rows] / eta.shape[1], means)
        starts = np.flatnonzero(np.diff(bins[rows], prepend=-1))
        out[bins[rows[starts]]] += np.add.reduceat(means, starts)
    return out * units.y_scale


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
    for term in range(z.shape[1]):
        out += summed(weights * z[:, term], table.codes, len(values)) @ values[:, term]
    for factor, codes, z in zip(predictive.factors, table.other_codes, designs, strict=True):
        for term, column in enumerate(z.T):
            out += summed(weights * column, codes, len(factor.values)) @ factor.values[:, term]
    return out
