"""Importance weights: their mean, resampling by them, and the pooling of independent runs."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from skdirichlet._numerics.compile import inlined, lean_kernel


class Estimate(NamedTuple):
    """The log of an estimate, and the root mean square error of that log."""

    value: float
    se: float


def log_mean(log_weights: np.ndarray) -> float:
    """The log of the mean weight. A NaN or +inf among them comes out, for `pool` to count."""
    top = float(log_weights.max())
    return top + math.log(np.exp(log_weights - top).mean()) if math.isfinite(top) else top


def effective_share(log_weights: np.ndarray) -> float:
    """The effective number of particles (Kong, Liu and Wong 1994), over their real number."""
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.mean() ** 2 / np.square(weights).mean())


@inlined
def resample_systematically(
    weights: np.ndarray, total: float, uniform: float, ancestors: np.ndarray
) -> None:
    """Fill `ancestors`, in rising order, so that each particle is expected in its share of them.

    `total` is the sum of `weights`, and `uniform` is a draw from [0, 1).
    """
    stride, particle, passed = total / len(ancestors), 0, 0.0
    for new in range(len(ancestors)):
        target = (new + uniform) * stride
        while particle < len(weights) - 1 and passed + weights[particle] <= target:
            passed += weights[particle]
            particle += 1
        ancestors[new] = particle


@lean_kernel
def _resample(weights: np.ndarray, total: float, uniform: float, ancestors: np.ndarray) -> None:
    resample_systematically(weights, total, uniform, ancestors)


def resample(log_weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """The ancestors of `count` equally weighted particles. `log_mean` must be finite."""
    weights, ancestors = np.exp(log_weights - log_weights.max()), np.empty(count, np.intp)
    _resample(weights, weights.sum(), rng.random(), ancestors)
    return ancestors


def pool(estimates: np.ndarray, decides: bool = False) -> Estimate:
    """The mean of independent and unbiased runs, from their logs.

    The usual error from the runs' spread cannot exceed 1, and is far too small when one run holds
    most of the weight. So it is never put below the error, bias included, of as many lognormal runs
    with the spread that the upper half of these have. Runs that missed the heavy weights give both
    a low mean and a small spread, so an error that `decides` whether to make more runs takes that
    spread one standard error higher.

    A run that failed (NaN or +inf) has an unknown weight. It counts as 0, and the error grows by
    the most that is seen in the others: as if each failed run had been the heaviest.
    """
    failed = ~(estimates < np.inf)
    estimates = np.where(failed, -np.inf, estimates)
    top, count = estimates.max(), len(estimates)
    if top == -np.inf:
        return Estimate(-np.inf, np.inf)
    weights = np.exp(estimates - top)
    se = float(weights.std(ddof=1) / weights.mean() / math.sqrt(count))
    middle, upper = np.quantile(np.maximum(estimates - top, -1e12), [0.6, 0.95])
    spread = (upper - middle) / 1.39  # the gap between those quantiles of a standard normal
    spread *= 1 + decides * 1.45 / math.sqrt(count)  # by those quantiles' sampling variances
    noise = spread * np.random.default_rng(0).standard_normal((100, count))
    errors = np.logaddexp.reduce(noise, axis=1) - math.log(count) - spread**2 / 2
    se = math.hypot(max(se, math.sqrt(np.mean(errors**2))), np.log1p(failed.sum() / weights.sum()))
    return Estimate(float(top + math.log(weights.mean())), se)
