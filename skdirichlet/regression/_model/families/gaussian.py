"""What the normal outcomes share, whether their noise is learned or known."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special

from skdirichlet.regression._model.families.base import Family
from skdirichlet.regression._model.rows import Likelihood, Rows, compiled


def _row_terms(y: Any, eta: Any, loglik: Any, score: Any, n: int, constants: Any) -> int:
    """y is normal with mean eta, and the precision that `constants` holds."""
    precision = constants[0]
    for i in range(n):
        residual = y[i] - eta[i]
        loglik[i] = -0.5 * precision * residual * residual
        score[i] = precision * residual
    return 0


class Gaussian(Family):
    """y is normal about eta. The model standardises it first."""

    row_terms = _row_terms
    is_gaussian = True
    new_group = "mean"

    def variance(self, parameters: np.ndarray, known: Any) -> Any:
        """Of the noise."""
        raise NotImplementedError

    def rough_eta(self, y: np.ndarray) -> np.ndarray:
        return y

    def unexplained_variance(self, rows: Rows) -> float:
        return residual_variance(np.vstack([rows.x, rows.y]), rows.weight, 0, fallback=1.0)

    def likelihood(self, parameters: np.ndarray) -> Likelihood:
        precision = 1.0 / float(self.variance(parameters, 1.0))
        return Likelihood(compiled(_row_terms).address, np.array([precision]), precision, True)

    def row_loglik(self, y: Any, eta: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        return (y - eta) ** 2 / (-2 * self.variance(parameters, 1.0))

    def mean(self, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray) -> np.ndarray:
        return eta

    def outcome_variance(
        self, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray
    ) -> np.ndarray:
        return np.broadcast_to(self.variance(parameters, known), eta.shape)

    def tails(
        self, y: np.ndarray, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        standard = (y - eta) / np.sqrt(self.variance(parameters, known))
        smaller = special.ndtr(-np.abs(standard))
        return np.where(standard < 0, smaller, 1 - smaller), np.where(
            standard < 0, 1 - smaller, smaller
        )

    def draw(
        self, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return eta + np.sqrt(self.variance(parameters, known)) * rng.standard_normal(eta.shape)

    def log_density(
        self, y: np.ndarray, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray
    ) -> np.ndarray:
        variance = self.variance(parameters, known)
        return -0.5 * ((y - eta) ** 2 / variance + np.log(2 * math.pi * variance))


def residual_variance(
    table: np.ndarray, weight: np.ndarray, spent: float, fallback: float
) -> float:
    """Of the last line of `table` on the others, which have had `spent` means taken out.

    It is floored, since an exact fit leaves nothing.
    """
    gram = np.array([np.einsum("ki,i->k", table, weight * line) for line in table])
    coef, _, rank, _ = np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1], rcond=1e-10)
    freedom = weight.sum() - spent - rank
    if freedom < 3:
        return fallback
    residual = table[-1] - np.einsum("j,ji->i", coef, table[:-1])
    return max(float(np.sum(weight * residual**2) / freedom), 1e-8)
