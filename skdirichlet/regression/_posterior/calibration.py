"""Correct normal intervals for outcomes by the errors that a fit made on rows that it left out.

Real noise often has heavy tails. A normal curve with its variance then makes a 90% interval too
long, and a 99% one too short.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

_LEVELS = special.expit(np.linspace(-7.0, 7.0, 141))  # at which the errors' quantiles are kept
_CLEAR = 3.0  # standard errors by which the coverage must be off


def measure_errors(
    errors: np.ndarray, sds: np.ndarray | None, weights: np.ndarray
) -> dict[str, Any] | None:
    """As plain data; None unless the errors were meant to be normal with these sds."""
    if sds is None:
        return None
    sizes = np.quantile(np.abs(errors / sds), _LEVELS, weights=weights, method="inverted_cdf")
    return {"levels": _LEVELS, "sizes": sizes, "sd": float(np.median(sds)), "count": len(errors)}


def calibrate(interval: np.ndarray, level: float, errors: dict[str, Any]) -> np.ndarray:
    """Stretch (row, 2) intervals about their middles, if the errors' coverage was clearly off."""
    normal = special.ndtri((1 + level) / 2)
    covered = np.interp(normal, errors["sizes"], errors["levels"])
    if (
        level > errors["levels"][-1]
        or (covered - level) ** 2 < _CLEAR**2 * level * (1 - level) / errors["count"]
    ):
        return interval
    middle, half = interval.mean(axis=1, keepdims=True), np.diff(interval, axis=1) / 2
    stretch = np.interp(level, errors["levels"], errors["sizes"]) / normal
    # A new group adds normal spread, which thins the kurtosis by the square of the errors' share.
    share = np.minimum(normal * errors["sd"] / half, 1.0) ** 2
    return middle + half * (1 + (stretch - 1) * share**2) * [-1, 1]
