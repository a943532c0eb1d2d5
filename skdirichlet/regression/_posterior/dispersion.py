"""Warn when counts are more spread, or more often 0, than the fitted family allows."""

from __future__ import annotations

import numpy as np

from skdirichlet._table import Table, warn
from skdirichlet.regression._posterior.moments import NormalPredictive
from skdirichlet.regression._posterior.predictive import Predictive

_N_DRAWS = 20
# Added to each row's variance, so that one event where hardly any was expected cannot decide.
_DAMPING = 0.5
_CLEAR = 4.0  # standard deviations from what the model expects
_TOO_SPREAD, _TOO_MANY_ZEROS = 1.2, 1.25  # ratios to that, below which the harm is small


def warn_if_overdispersed(
    predictive: Predictive | NormalPredictive, table: Table, y: np.ndarray, weights: np.ndarray
) -> None:
    """Compare two sums with their mean and variance under the model, at some posterior draws.

    At a draw, unlike at an estimate, the residuals have lost no degrees of freedom.
    """
    family = predictive.family
    if not (family.remedy_for_spread or family.remedy_for_zeros):
        return
    thinned, known = predictive.thinned(_N_DRAWS), family.known(table, predictive.units)
    if family.moments(np.zeros((len(y), 1)), thinned.parameters[:, :1], known[:, None]) is None:
        return
    sums = np.zeros((2, 3))  # of squares and of zeros: observed, expected, and its variance
    for rows, eta in thinned.etas(table):
        outcome, weight = y[rows, None], weights[rows]
        moments = family.moments(
            np.minimum(eta[:, 0], 100.0), thinned.parameters, known[rows, None]
        )
        if moments is None:
            continue
        mean, variance, cumulant, zero = moments
        scale = variance + _DAMPING
        squares = (
            (outcome - mean) ** 2 / scale,
            variance / scale,
            (cumulant + 2 * variance**2) / scale**2,
        )
        zeros = 1.0 * (outcome == 0), zero, zero * (1 - zero)
        sums += [
            [np.sum(weight * part.mean(axis=1)) for part in three] for three in (squares, zeros)
        ]
    observed, expected, variance = sums.T
    ratio = observed / np.maximum(expected, 1e-300)
    clear = observed - expected > _CLEAR * np.sqrt(variance) + 2
    spread, zeros_flagged = clear & (ratio > [_TOO_SPREAD, _TOO_MANY_ZEROS])
    if spread and family.remedy_for_spread:
        warn(
            f"y is overdispersed: its squared residuals are {ratio[0]:.2g} times what the model "
            f"allows, so the intervals are too short. {family.remedy_for_spread}"
        )
    if zeros_flagged and family.remedy_for_zeros:
        warn(
            f"y has far too many zeros: {observed[1]:,.0f}, where the model expects "
            f"{expected[1]:,.0f}. {family.remedy_for_zeros}"
        )
