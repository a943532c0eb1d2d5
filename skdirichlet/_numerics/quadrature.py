"""Rules for the expectation of a smooth function."""

from __future__ import annotations

import functools

import numpy as np
from scipy import special


@functools.cache
def normal_nodes(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss-Hermite nodes and weights of a standard normal variable."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


@functools.lru_cache(maxsize=32)
def gamma_nodes(
    shape: float, rate: float, count: int, below: float, above: float
) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and log weights of a gamma variable, even in its quantile's log odds between ends."""
    odds, step = np.linspace(-below, above, count, retstep=True)
    lower = special.gammaincinv(shape, special.expit(odds))
    upper = special.gammainccinv(shape, special.expit(-odds))
    weights = special.log_expit(odds) + special.log_expit(-odds) + np.log(step)
    return np.where(odds < 0, lower, upper).clip(1e-100) / rate, weights
