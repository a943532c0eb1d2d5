"""Measurements with Student's t noise, which outliers sway less."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import special

from skdirichlet._numerics.vector_math import log
from skdirichlet.regression._model.families.gaussian import IF_EXACT, within_variance
from skdirichlet.regression._model.families.linear import LearnedNoise
from skdirichlet.regression._model.rows import Rows
from skdirichlet.regression._model.units import Units


def _row_terms(y: Any, eta: Any, loglik: Any, score: Any, n: int, constants: Any) -> int:
    """`constants` holds df + 1, and df times the squared scale."""
    power, width = constants[0], constants[1]
    for i in range(n):
        residual = y[i] - eta[i]
        total = width + residual * residual
        loglik[i], score[i] = -0.5 * power * log(total / width), power * residual / total
    return 0


def log_peak(df: Any) -> Any:
    """The standard t density at 0."""
    return -special.betaln(df / 2, 0.5) - np.log(df) / 2


def t_tails(standard: np.ndarray, df: Any) -> tuple[np.ndarray, np.ndarray]:
    return special.stdtr(df, standard), special.stdtr(df, -standard)


def t_variance(square: Any, df: Any) -> Any:
    """From the squared scale."""
    return np.where(df > 2, square * df / np.maximum(df - 2, 1e-300), np.inf)


@dataclass(frozen=True, eq=False)
class StudentNoise(LearnedNoise):
    noise_df: float = math.inf
    first: float = 1.0

    row_terms = _row_terms
    stored_fields = ("noise_df",)

    def fitted_to(self, rows: Rows, priors: dict[str, Any], units: Units) -> Self:
        fitted, first = (
            super().fitted_to(rows, priors, units),
            within_variance(rows, len(rows.starts) - 1, 0.5),
        )
        more = fitted.n_observed * (log_peak(self.noise_df) + math.log(2 * math.pi) / 2)
        return replace(fitted, constant=fitted.constant + more, first=max(first, IF_EXACT))

    def start(self) -> np.ndarray:
        return np.array([self.first])

    def constants(self, parameters: np.ndarray) -> np.ndarray:
        return np.array([self.noise_df + 1, self.noise_df * parameters[0]])

    def row_loglik(self, y: Any, eta: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        return -(self.noise_df + 1) / 2 * np.log1p((y - eta) ** 2 / (self.noise_df * parameters[0]))

    def curvature(
        self, y: np.ndarray, eta: np.ndarray, parameters: np.ndarray, score: np.ndarray
    ) -> np.ndarray:
        """Fisher's, since an outlier's own is negative."""
        return np.full(eta.shape, (self.noise_df + 1) / (self.noise_df + 3) / parameters[0])

    def outcome_variance(
        self, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray
    ) -> np.ndarray:
        return np.broadcast_to(t_variance(parameters[0], self.noise_df), eta.shape)

    def tails(
        self, y: np.ndarray, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return t_tails((y - eta) / np.sqrt(parameters[0]), self.noise_df)

    def draw(
        self, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return eta + np.sqrt(parameters[0]) * rng.standard_t(self.noise_df, eta.shape)

    def log_density(
        self, y: np.ndarray, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray
    ) -> np.ndarray:
        peak = log_peak(self.noise_df) - np.log(parameters[0]) / 2
        return self.row_loglik(y, eta, parameters) + peak
