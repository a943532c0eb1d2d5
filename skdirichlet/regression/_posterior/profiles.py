"""How each group compares with the population's median: totals, ranks and flags."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skdirichlet._table import Table
from skdirichlet.regression._posterior import terms
from skdirichlet.regression._posterior.predictive import Predictive
from skdirichlet.regression._posterior.totals import Scale, sample_new_groups, totals


class Asked(NamedTuple):
    """What counts as standing out, and how sure to be."""

    tails: tuple[float, float]
    margin: float
    fdr: float


def profile(
    predictive: Predictive,
    factor: int,
    direction: np.ndarray,
    table: Table,
    y: np.ndarray,
    weights: np.ndarray,
    scale: Scale,
    asked: Asked,
) -> dict[str, np.ndarray]:
    """The columns of `profile_groups` for the levels that the rows have, all seen, in order.

    Factor 0 is the main one. Its groups are ranked by their effects times `direction`. The extra
    column `noise` is the sd of what `observed` would be, were the group's effect the median.
    """
    family, y_scale = predictive.family, predictive.units.y_scale
    table, y = family.comparable(table, y)
    levels, bins = np.unique(terms.codes_of(table, factor), return_inverse=True)
    size, observed = np.bincount(bins, weights), np.bincount(bins, weights * y)

    own = terms.effects(predictive, factor)[levels]
    medians = np.zeros_like(own[0])
    if factor == 0:
        medians = predictive.population.medians(np.random.default_rng(0))
    effects = np.einsum("a,gas->gs", direction.astype(own.dtype), own - medians)
    fitted, rows, source, share = sample_new_groups(predictive, table, weights)
    usual = terms.with_effects(fitted, factor, medians[None])
    usual_rows = terms.with_codes(rows, factor, np.zeros_like(rows.codes))
    adding = weights[source] * share, bins[source], len(levels), scale
    contrast, expected = totals(fitted, rows, *adding), totals(usual, usual_rows, *adding)
    moments = _moments(usual, usual_rows, family.known(table, predictive.units)[source], scale)
    mean, variance = (np.bincount(adding[1], adding[0] * by) for by in moments)
    if family.counts_events:  # keep its proportion to the mean, which is taken over all the draws
        variance *= expected.mean(axis=1) / np.maximum(mean, 1e-300)
    noise = np.sqrt(variance) * y_scale

    name, per = ("ratio", 1.0) if family.counts_events else ("difference", size)
    if family.counts_events:
        contrast /= np.maximum(expected, 1e-300)
    else:
        contrast -= expected
        contrast /= size[:, None]
    columns = {"size": size, "observed": observed / per, "expected": expected.mean(axis=1) / per}
    columns |= _with_interval(name, contrast, asked.tails)
    columns |= _with_interval("rank", mean_ranks(effects), asked.tails)
    margin = asked.margin / y_scale
    above, below = np.mean(effects > margin, axis=1), np.mean(effects < -margin, axis=1)
    flag = choose_flags(above, below, asked.fdr)
    return columns | {"above": above, "below": below, "flag": flag, "noise": noise / per}


def mean_ranks(effects: np.ndarray) -> np.ndarray:
    """Ranks from 1 within each draw of (group, draw) effects. Ties share their mean rank."""
    ranks = np.empty(effects.shape[::-1], np.float32)
    for line, values in zip(ranks, np.ascontiguousarray(effects.T), strict=True):
        order = values.argsort()
        ordered = values[order]
        ends = np.append(np.flatnonzero(ordered[1:] != ordered[:-1]) + 1, len(order))
        counts = np.diff(ends, prepend=0)
        line[order] = (ends - (counts - 1) / 2).repeat(counts)
    return np.ascontiguousarray(ranks.T)


def choose_flags(above: np.ndarray, below: np.ndarray, fdr: float) -> np.ndarray:
    """The longest list of the surest groups whose mean chance of being wrong is at most `fdr`.

    Equally sure groups go in together or not at all. No group goes in that is more likely wrong
    than right, although many sure ones would leave room for it.
    """
    wrong = 1 - np.maximum(above, below)
    chances, counts = np.unique(wrong, return_counts=True)
    allowed = (np.cumsum(chances * counts) <= fdr * np.cumsum(counts)) & (chances < 0.5)
    flagged = wrong <= chances[allowed].max(initial=-1.0)
    return np.where(flagged, np.where(above > below, "high", "low"), "").astype(object)


def _moments(predictive: Predictive, table: Table, known: np.ndarray, scale: Scale) -> np.ndarray:
    """The mean and variance of each row's outcome at the posterior means, in the model's units."""
    centre, out = predictive.averaged(), np.empty((2, table.n_rows))
    for rows, eta in centre.etas(table):
        for line, moment in zip(out, (scale.mean, scale.variance), strict=True):
            line[rows] = moment(eta, centre.parameters, known[rows, None, None]).mean(axis=(1, 2))
    return out


def _with_interval(
    name: str, draws: np.ndarray, tails: tuple[float, float]
) -> dict[str, np.ndarray]:
    """Sorts the draws in place. The ends are draws, so that ranks stay whole or halves."""
    draws.sort(axis=1)
    last = draws.shape[1] - 1
    lower, upper = int(np.floor(tails[0] * last)), int(np.ceil(tails[1] * last))
    return {
        name: draws.mean(axis=1, dtype=float),
        f"{name}_lower": draws[:, lower].astype(float),
        f"{name}_upper": draws[:, upper].astype(float),
    }
