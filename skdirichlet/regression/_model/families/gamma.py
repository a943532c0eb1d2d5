"""Positive outcomes such as costs, with a log link: variance = dispersion * mean^2."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import special

from skdirichlet._numerics.vector_math import exp
from skdirichlet.regression._model.families.dispersed import Dispersed
from skdirichlet.regression._model.families.gaussian import within_variance
from skdirichlet.regression._model.rows import Rows
from skdirichlet.regression._model.units import Units


def _row_terms(y: Any, eta: Any, loglik: Any, score: Any, n: int, constants: Any) -> int:
    """(r - exp(r) + 1) / dispersion, where r = log(y) - eta. The kernels' y is that log."""
    shape = 1.0 / constants[0]
    for i in range(n):
        residual = y[i] - eta[i]
        excess = exp(residual) - 1.0
        loglik[i], score[i] = shape * (residual - excess), shape * excess
    return 0


def _log_peak(dispersion: Any) -> Any:
    """The log density of log(y), where y is its mean."""
    shape = 1 / dispersion
    return shape * (np.log(shape) - 1) - special.gammaln(shape)


@dataclass(frozen=True, eq=False)
class GammaFamily(Dispersed):
    n_observed: float = 0.0

    row_terms = _row_terms
    is_discrete = False
    counts_events = True
    new_group = "fitted"

    def standardise(
        self, y: np.ndarray, offset: np.ndarray, units: Units
    ) -> tuple[np.ndarray, np.ndarray]:
        return np.log(y), offset

    def rough_eta(self, y: np.ndarray) -> np.ndarray:
        return y

    def typical_eta(self, rows: Rows) -> float:
        return float(special.logsumexp(rows.y - rows.offset, b=rows.weight / rows.weight.sum()))

    def fitted_to(self, rows: Rows, priors: dict[str, Any], units: Units) -> Self:
        first = np.clip(within_variance(rows, len(rows.starts) - 1, self.first), 1e-8, 1.0)
        fitted = super().fitted_to(rows, priors, units)
        return replace(fitted, n_observed=float(rows.weight.sum()), first=float(first))

    def row_loglik(self, y: Any, eta: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        residual = np.minimum(y - eta, 600.0)
        return (residual - np.expm1(residual)) / parameters[0]

    def row_constant(self, y: np.ndarray) -> np.ndarray:
        return -y

    def log_constant(self, parameters: np.ndarray) -> float:
        return self.constant + self.n_observed * float(_log_peak(parameters[0]))

    def mean(self, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(eta, 300.0))

    def outcome_variance(
        self, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray
    ) -> np.ndarray:
        return parameters[0] * self.mean(eta, parameters, known) ** 2

    def tails(
        self, y: np.ndarray, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        shape = 1 / parameters[0]
        scaled = shape * y / self.mean(eta, parameters, known)
        return special.gammainc(shape, scaled), special.gammaincc(shape, scaled)

    def draw(
        self, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return rng.gamma(1 / parameters[0], parameters[0] * self.mean(eta, parameters, known))

    def log_density(
        self, y: np.ndarray, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray
    ) -> np.ndarray:
        return super().log_density(np.log(y), eta, parameters, known) + _log_peak(parameters[0])
