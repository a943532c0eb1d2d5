"""Overdispersed counts, with a log link: variance = mean + dispersion * mean^2."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import special

from skdirichlet._numerics.compile import inlined
from skdirichlet._numerics.vector_math import exp, log
from skdirichlet.priors import Gamma
from skdirichlet.regression._model.families.base import Moments
from skdirichlet.regression._model.families.dispersed import Dispersed
from skdirichlet.regression._model.families.logit import log_expit
from skdirichlet.regression._model.families.poisson import Poisson, draw_counts
from skdirichlet.regression._model.rows import Rows
from skdirichlet.regression._model.units import Units


@inlined
def count_terms(y: float, eta: float, dispersion: float) -> tuple[float, float]:
    """y eta - (y + 1 / dispersion) log(1 + dispersion mean), and its slope in eta."""
    capped = 400.0 if eta > 400.0 else eta
    mean = exp(capped)
    excess = dispersion * mean
    series = excess * (1.0 - excess * (1 / 2 - excess * (1 / 3 - excess / 4)))
    logged = series if excess < 1e-3 else log(1.0 + excess)
    return y * capped - (y + 1.0 / dispersion) * logged, (y - mean) / (1.0 + excess)


def _row_terms(y: Any, eta: Any, loglik: Any, score: Any, n: int, constants: Any) -> int:
    dispersion = constants[0]
    for i in range(n):
        loglik[i], score[i] = count_terms(y[i], eta[i], dispersion)
    return 0


def _log_rising(y: np.ndarray, dispersion: Any) -> np.ndarray:
    """The log of (1 + d)(1 + 2 d)...(1 + (y - 1) d), accurate however small d is."""
    counts = np.maximum(y, 1e-300)
    whole = (
        special.gammaln(counts) - special.betaln(counts, 1 / dispersion) + y * np.log(dispersion)
    )
    return np.where(y > 0, whole, 0.0)


@dataclass(frozen=True, eq=False)
class NegativeBinomial(Dispersed, Poisson):
    distinct: Any = None  # the counts that occur
    tallies: Any = None  # and how often

    row_terms = _row_terms
    remedy_for_spread = ""  # the dispersion is learned
    remedy_for_zeros = "Set zero_inflation=True."

    def fitted_to(self, rows: Rows, priors: dict[str, Any], units: Units) -> Self:
        distinct, codes = np.unique(rows.y, return_inverse=True)
        fitted, tallies = super().fitted_to(rows, priors, units), np.bincount(codes, rows.weight)
        return replace(fitted, distinct=distinct, tallies=tallies)

    def row_loglik(self, y: Any, eta: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        dispersion = parameters[0]
        return y * eta + (y + 1 / dispersion) * log_expit(-np.log(dispersion) - eta)

    def log_constant(self, parameters: np.ndarray) -> float:
        terms = _log_rising(self.distinct, parameters[0])
        return self.constant + float(np.einsum("i,i", self.tallies, terms))

    def gradient(self, rows: Rows, eta: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        assert isinstance(self.prior, Gamma)
        size, excess = 1 / parameters[0], parameters[0] * np.exp(np.minimum(eta, 400.0))
        by_row = size * np.log1p(excess) - (rows.y + size) * excess / (1 + excess)
        rising = self.distinct - size * (special.psi(self.distinct + size) - special.psi(size))
        total = np.einsum("i,i", rows.weight, by_row) + np.einsum("i,i", self.tallies, rising)
        return np.array([total + self.prior.shape - self.prior.rate * parameters[0]])

    def outcome_variance(
        self, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray
    ) -> np.ndarray:
        mean = self.mean(eta, parameters, known)
        return mean * (1 + parameters[0] * mean)

    def tails(
        self, y: np.ndarray, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        size, log_odds = 1 / parameters[0], eta + np.log(parameters[0])
        above = special.betainc(y + 1, size, special.expit(log_odds))
        count = y + (y == 0)
        below = special.betainc(size, count, special.expit(-log_odds))
        if (faint := log_odds < -15).any():  # that argument has rounded to 1
            below = np.where(faint, special.betaincc(count, size, special.expit(log_odds)), below)
        return below * (y > 0), above

    def draw(
        self, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        frailty = rng.gamma(1 / parameters[0], parameters[0], eta.shape)
        return draw_counts(frailty * self.mean(eta, parameters, known), rng)

    def log_density(
        self, y: np.ndarray, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray
    ) -> np.ndarray:
        return super().log_density(y, eta, parameters, known) + _log_rising(y, parameters[0])

    def moments(self, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray) -> Moments:
        mean, dispersion = np.exp(eta), parameters[0]
        variance, zero = (
            mean * (1 + dispersion * mean),
            (1 + dispersion * mean) ** (-1 / dispersion),
        )
        return Moments(mean, variance, variance * (1 + 6 * dispersion * variance), zero)
