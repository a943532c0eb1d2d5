"""The peak of the concentration's marginal likelihood (Kyung, Gill and Casella 2010, section 6).

The data reach the concentration only through the cluster count k. So a run under any prior is an
importance sample for all concentrations at once: the likelihood of a is proportional to the
posterior mean of V(k | a) / V(k), in the notation of `Urn`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from skdirichlet._core.urn import Urn, log_gamma_density
from skdirichlet.priors import Gamma

_LOWEST = 1e-3
_HIGHEST_PER_UNIT = 100.0
_FLAT = 0.02  # a peak no higher than this above a bound, in log units, is within the run's noise


class Estimate(NamedTuple):
    value: float
    se: float  # from the curvature; NaN at a bound
    peak_at: str | None  # "0" or "infinity" when the value is held at a bound


def exploring_prior(n_units: int) -> Gamma:
    """A prior under which a run visits every cluster count that the data allow."""
    return Gamma(0.25, 0.25 / n_units)


def estimate_concentration(urn: Urn, n_clusters: np.ndarray, with_prior: bool) -> Estimate:
    """The peak of the marginal likelihood, or posterior, given the counts drawn under `urn`."""
    counts, visits = np.unique(n_clusters, return_counts=True)
    log_weights = np.log(visits) - urn.log_marginal_v(counts)

    def curve(log_value: float) -> float:
        height = special.logsumexp(log_weights + urn.log_v(log_value, counts))
        if with_prior and isinstance(urn.concentration, Gamma):
            height += log_gamma_density(log_value, urn.concentration) - log_value
        return float(height)

    grid = np.linspace(math.log(_LOWEST), math.log(_HIGHEST_PER_UNIT * urn.n_units), 200)
    heights = np.array([curve(point) for point in grid])
    if max(heights[0], heights[-1]) >= heights.max() - _FLAT:
        if heights[0] >= heights[-1]:
            return Estimate(_LOWEST, math.nan, "0")
        return Estimate(_HIGHEST_PER_UNIT * urn.n_units, math.nan, "infinity")
    best, step = int(heights.argmax()), 0.01
    peak = optimize.minimize_scalar(lambda u: -curve(u), bounds=grid[[best - 1, best + 1]]).x
    curvature = (2 * curve(peak) - curve(peak - step) - curve(peak + step)) / step**2
    return Estimate(math.exp(peak), math.exp(peak) / math.sqrt(max(curvature, 1e-300)), None)
