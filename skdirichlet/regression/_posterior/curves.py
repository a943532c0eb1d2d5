"""Survival curves, and the concordance of risk scores with times."""

from __future__ import annotations

from typing import cast

import numpy as np

from skdirichlet._table import Table
from skdirichlet.regression._model.families.survival import Survival
from skdirichlet.regression._posterior.predictive import Predictive

_MOST_DRAWS = 1000  # they put a curve's Monte Carlo error at about a thirtieth of its sd


def survival_curves(
    predictive: Predictive, table: Table, times: np.ndarray, tails: tuple[float, float] | None
) -> np.ndarray:
    """The (row, time) posterior mean chance of no event yet, or its (row, time, 2) quantiles."""
    predictive = predictive.thinned(_MOST_DRAWS)
    baseline = cast(Survival, predictive.family).cumulative(times[:, None], predictive.parameters)
    out = np.empty((table.n_rows, len(times), 2 if tails else 1))
    for rows, eta in predictive.etas(table):
        risks = np.exp(np.minimum(eta, 300.0))
        for at, cumulative in enumerate(baseline):
            chances = np.exp(-cumulative * risks).reshape(len(rows), -1)
            found = np.quantile(chances, tails, axis=1) if tails else chances.mean(axis=1)[None]
            out[rows, at] = found.T
    return out if tails else out[..., 0]


def concordance(y: np.ndarray, entry: np.ndarray, risk: np.ndarray, weights: np.ndarray) -> float:
    """Harrell's C, from signed times: how often an event's risk is above a row's still at risk.

    A row censored at the event's own time is still at risk, and tied risks count a half.
    """
    order = np.lexsort((y < 0, np.abs(y)))
    is_event, times, ranks = y[order] > 0, np.abs(y[order]), np.unique(risk, return_inverse=True)[1]
    events = order[is_event]
    ended = np.searchsorted(times[is_event], y[events], "right") - 1  # the last event tied with it
    first_later = np.flatnonzero(is_event)[ended] + 1
    entering = np.argsort(entry, kind="stable")
    first_unentered = np.searchsorted(entry[entering], y[events])
    sums = _later(ranks[order], weights[order], first_later, ranks[events])
    sums -= _later(ranks[entering], weights[entering], first_unentered, ranks[events])
    agreeing, pairs = sums @ weights[events]
    return float(agreeing / pairs) if pairs > 1e-9 * weights.max() ** 2 else np.nan


def _later(
    ranks: np.ndarray, weights: np.ndarray, firsts: np.ndarray, own: np.ndarray
) -> np.ndarray:
    """From each of `firsts` on: the weight of lower ranks with half that of its own, and all of it.

    Such a stretch is a union of blocks whose lengths are powers of 2, each sorted once.
    """
    ranks, weights, lengths = ranks[::-1], weights[::-1], len(ranks) - firsts
    out, size = np.zeros((2, len(own))), len(ranks) + 1
    for bit in range(len(ranks).bit_length()):
        keys = (np.arange(len(ranks)) >> bit) * size + ranks
        order, uses = keys.argsort(), np.flatnonzero(lengths >> bit & 1)
        totals, start = np.append(0.0, weights[order].cumsum()), ((lengths[uses] >> bit) - 1) * size
        edges = [start, start + own[uses], start + own[uses] + 1, start + size]
        none, below, tied, every = totals[np.searchsorted(keys[order], edges)]
        out[:, uses] += [(below + tied) / 2 - none, every - none]
    return out
