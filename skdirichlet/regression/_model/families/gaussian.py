"""What the normal outcomes share, whether their noise is learned or known."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special

from skdirichlet._core.parallel import one_blas_thread
from skdirichlet.regression._model.families.base import Family, Observations
from skdirichlet.regression._model.rows import Likelihood, Rows, compiled
from skdirichlet.regression._model.units import Units, centre_and_scale

# As shares of the variance of y: residuals that are mere rounding, and what then stands for them.
ROUNDING, IF_EXACT = 1e-25, 1e-8
# Sums give a log-likelihood as a difference, whose rounding error is 1e-16 of its largest term.
# Past this size, the rows are read instead.
LARGEST_TERM = 1e11


def _row_terms(y: Any, eta: Any, loglik: Any, score: Any, n: int, constants: Any) -> int:
    """y is normal with mean eta, and the precision that `constants` holds."""
    precision = constants[0]
    for i in range(n):
        residual = y[i] - eta[i]
        loglik[i] = -0.5 * precision * residual * residual
        score[i] = precision * residual
    return 0


class Measured(Family):
    """y is symmetric about eta. The model standardises it first."""

    has_identity_link = True
    is_discrete = False
    new_group = "mean"

    def outcome_units(
        self, seen: Observations, offset: np.ndarray, has_intercept: bool
    ) -> tuple[float, float]:
        return centre_and_scale(seen.y - offset, seen.counts, has_intercept)

    def standardise(
        self, y: np.ndarray, offset: np.ndarray, units: Units
    ) -> tuple[np.ndarray, np.ndarray]:
        return (y - offset - units.y_centre) / units.y_scale, np.zeros(len(y))

    def rough_eta(self, y: np.ndarray) -> np.ndarray:
        return y

    def unexplained_variance(self, rows: Rows) -> float:
        variance = residual_variance(np.vstack([rows.x, rows.y]), rows.weight, 0, fallback=1.0)
        return variance if variance > ROUNDING else IF_EXACT

    def mean(self, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray) -> np.ndarray:
        return eta


class Gaussian(Measured):
    """y is normal about eta."""

    row_terms = _row_terms
    is_gaussian = True

    def variance(self, parameters: np.ndarray, known: Any) -> Any:
        """Of the noise."""
        raise NotImplementedError

    def likelihood(self, parameters: np.ndarray) -> Likelihood:
        precision = 1.0 / float(self.variance(parameters, 1.0))
        return Likelihood(compiled(_row_terms).address, np.array([precision]), precision, True)

    def row_loglik(self, y: Any, eta: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        return (y - eta) ** 2 / (-2 * self.variance(parameters, 1.0))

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


def within_variance(rows: Rows, n_effects: float, fallback: float) -> float:
    """Of y about its least-squares fit, with a mean for each group."""
    table, firsts = np.vstack([rows.x, rows.y]), rows.starts[:-1]
    totals = np.add.reduceat(rows.weight, firsts)
    for line in table:
        line -= np.repeat(
            np.add.reduceat(rows.weight * line, firsts) / totals, np.diff(rows.starts)
        )
    return residual_variance(table, rows.weight, n_effects, fallback)


def residual_variance(
    table: np.ndarray, weight: np.ndarray, spent: float, fallback: float
) -> float:
    """Of the last line of `table` on the others, which have had `spent` means taken out."""
    with one_blas_thread:
        gram = (table * weight) @ table.T
    coef, _, rank, _ = np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1], rcond=1e-10)
    freedom = weight.sum() - spent - rank
    if freedom < 3:
        return fallback
    residual = table[-1] - np.einsum("j,ji->i", coef, table[:-1])
    return float(np.sum(weight * residual**2) / freedom)
