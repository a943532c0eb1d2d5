"""Poisson counts, with a log link."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special

from skdirichlet._numerics.vector_math import exp
from skdirichlet.regression._model.families.base import Family, Moments
from skdirichlet.regression._model.rows import Rows


def _row_terms(y: Any, eta: Any, loglik: Any, score: Any, n: int, constants: Any) -> int:
    """y is Poisson with mean exp(eta)."""
    for i in range(n):
        mean = exp(eta[i])
        loglik[i] = y[i] * eta[i] - mean
        score[i] = y[i] - mean
    return 0


def draw_counts(mean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Poisson draws. Past 1e18 NumPy refuses, and their noise is a billionth of the mean."""
    return np.where(mean < 1e18, rng.poisson(np.minimum(mean, 1e18)), mean)


class Poisson(Family):
    row_terms = _row_terms
    counts_events = True
    new_group = "fitted"
    remedy_for_spread = "Use DirichletNegativeBinomialRegressor."
    remedy_for_zeros = (
        "Set zero_inflation=True, or use DirichletNegativeBinomialRegressor, or both."
    )

    def rough_eta(self, y: np.ndarray) -> np.ndarray:
        return np.log(y + 0.5)

    def typical_eta(self, rows: Rows) -> float:
        exposure = special.logsumexp(rows.offset, b=rows.weight)
        return math.log(np.sum(rows.weight * rows.y) + 0.5) - float(exposure)

    def warning(self, rows: Rows) -> str:
        if rows.y.any():
            return ""
        return (
            "Every count in y is 0, so the data only say that the rate is small, and the prior "
            "decides how small. Check y, or state what you know through intercept_prior."
        )

    def row_loglik(self, y: Any, eta: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        return y * eta - np.exp(np.minimum(eta, 600.0))

    def row_constant(self, y: np.ndarray) -> np.ndarray:
        return -special.gammaln(y + 1)

    def mean(self, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(eta, 600.0))

    def outcome_variance(
        self, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray
    ) -> np.ndarray:
        return self.mean(eta, parameters, known)

    def tails(
        self, y: np.ndarray, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        mean = self.mean(eta, parameters, known)
        return special.gammaincc(y + (y == 0), mean) * (y > 0), special.gammainc(y + 1, mean)

    def draw(
        self, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return draw_counts(self.mean(eta, parameters, known), rng)

    def moments(self, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray) -> Moments | None:
        mean = np.exp(eta)
        return Moments(mean, mean, mean, np.exp(-mean))
