"""What a family's link is like, found from its mean and its distribution function."""

from __future__ import annotations

import numpy as np
from scipy import special

from skdirichlet._table import Table
from skdirichlet.regression._posterior.predictive import Predictive
from skdirichlet.regression._posterior.totals import outcome_scale

_FAR = 300.0  # a linear predictor at which any chance is all but 0 or 1


def typical_rows(
    predictive: Predictive, noise_variance: float | None = None, n_groups: int = 1
) -> np.ndarray:
    """`Family.known` for one trial at the columns' means; in each group, if they differ in it."""
    units, sd = predictive.units, None if noise_variance is None else np.sqrt([noise_variance])
    codes = np.arange(n_groups if predictive.family.has_latent else 1)
    values = np.broadcast_to(units.centre, (len(codes), len(units.centre)))
    rows = Table(values, codes, None, np.zeros(len(codes)), noise_sd=sd)
    return predictive.family.known(rows, units)[:, None, None]


def mean_at(
    predictive: Predictive, eta: np.ndarray, scores: np.ndarray | None = None
) -> np.ndarray:
    """The mean outcome at each eta, with the family's parameters at their posterior means."""
    parameters = predictive.parameters.mean(axis=1, keepdims=True)
    mean = outcome_scale(predictive.family, scores).mean
    return mean(eta.reshape(1, -1, 1), parameters, typical_rows(predictive)).ravel()


def inverse_link(predictive: Predictive, eta: np.ndarray) -> np.ndarray:
    """The mean or, for classes, the chance of passing the lowest."""
    if not predictive.family.is_categorical:
        return mean_at(predictive, eta)
    parameters = predictive.parameters.mean(axis=1, keepdims=True)
    lowest, known = np.zeros((1, 1, 1)), typical_rows(predictive)
    return predictive.family.tails(lowest, eta.reshape(1, -1, 1), parameters, known)[1].ravel()


def gives_chance(predictive: Predictive, scores: np.ndarray | None) -> bool:
    """Whether the mean runs from 0 to 1."""
    return np.allclose(mean_at(predictive, np.array([-_FAR, _FAR]), scores), [0, 1], atol=0.05)


def gives_ratios(predictive: Predictive) -> bool:
    """Whether a step in eta multiplies a mean, an odds or a hazard."""
    means = inverse_link(predictive, np.array([-1.0, 0.0, 1.0]))
    with np.errstate(all="ignore"):
        logs = np.log(means), special.logit(means), np.log(-np.log1p(-means))
    return any(np.allclose(np.abs(np.diff(each)), 1) for each in logs)
