"""Truncated normal draws that stay accurate far into the tails."""

from __future__ import annotations

import numpy as np
from scipy import special


def normal_between(low: np.ndarray, high: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Standard normal draws inside (low, high), by inverting the log distribution function."""
    flip = low > -high  # work in the lower tail
    below, above = np.where(flip, -high, low), np.where(flip, -low, high)
    top = special.log_ndtr(above)
    share = -np.expm1(special.log_ndtr(below) - top) * rng.random(np.shape(top))
    draws = np.minimum(np.maximum(special.ndtri_exp(top + np.log1p(-share)), below), above)
    return np.where(flip, -draws, draws)


def latent_normals(
    y: np.ndarray, eta: np.ndarray, sd: np.ndarray | float, rng: np.random.Generator
) -> np.ndarray:
    """Normal(eta, sd) draws, above 0 where y is 1 and below it where y is 0."""
    sign = 2 * y - 1
    log_share = special.log_ndtr(sign * eta / sd) - rng.standard_exponential(len(y))
    return eta - sign * sd * special.ndtri_exp(log_share)
