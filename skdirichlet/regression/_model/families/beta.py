"""Shares, with a logit link: y ~ Beta(mean / dispersion, (1 - mean) / dispersion)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import special

from skdirichlet._numerics.compile import inlined
from skdirichlet._numerics.vector_math import exp, log
from skdirichlet.regression._model.families.dispersed import Dispersed
from skdirichlet.regression._model.families.gaussian import within_variance
from skdirichlet.regression._model.families.logit import Logit
from skdirichlet.regression._model.rows import Rows
from skdirichlet.regression._model.units import Units

_MOST_ETA = 200.0  # in size: further out, a shape would vanish
_HALF_LOG_2PI = 0.9189385332046727


@inlined
def _log_gamma(x: float) -> tuple[float, float, float]:
    """(a, b, c), where log Gamma(x) = a - log(b) and c is its derivative, to 1e-9.

    It is Stirling's series at x + 6, with no branch, so that a loop of it runs in vectors.
    """
    u, far = x * (x + 5.0), x + 6.0
    product, slope = u * (u + 4.0) * (u + 6.0), (2.0 * x + 5.0) * (24.0 + u * (20.0 + 3.0 * u))
    inverse, logged = 1.0 / far, log(far)
    square = inverse * inverse
    series = inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))
    derivative = 0.5 * inverse + square * (
        1 / 12 - square * (1 / 120 - square * (1 / 252 - square / 240))
    )
    whole = (far - 0.5) * logged - far + _HALF_LOG_2PI + series
    return whole, product, logged - derivative - slope / product


def _row_terms(y: Any, eta: Any, loglik: Any, score: Any, n: int, constants: Any) -> int:
    """a logit(y) - log(Gamma(a) Gamma(b)), for the shapes a and b. The kernels' y is that logit."""
    precision = 1.0 / constants[0]
    for i in range(n):
        size = abs(eta[i])
        odds = exp(-_MOST_ETA if size > _MOST_ETA else -size)
        larger = precision / (1.0 + odds)
        a, b = (larger, odds * larger) if eta[i] > 0.0 else (odds * larger, larger)
        (of_a, under_a, by_a), (of_b, under_b, by_b) = _log_gamma(a), _log_gamma(b)
        loglik[i] = a * y[i] - of_a - of_b + log(under_a * under_b)
        score[i] = a * b * constants[0] * (y[i] - by_a + by_b)
    return 0


def _shapes(eta: np.ndarray, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    eta = eta.clip(-_MOST_ETA, _MOST_ETA)
    return special.expit(eta) / parameters[0], special.expit(-eta) / parameters[0]


@dataclass(frozen=True, eq=False)
class BetaFamily(Dispersed):
    n_observed: float = 0.0
    of_rest: float = 0.0  # the sum of log(1 - y)

    row_terms = _row_terms
    spread = Logit.spread
    is_discrete = False

    def standardise(
        self, y: np.ndarray, offset: np.ndarray, units: Units
    ) -> tuple[np.ndarray, np.ndarray]:
        return special.logit(y), offset

    def rough_eta(self, y: np.ndarray) -> np.ndarray:
        """Drawn in from the ends, where a dispersed share says little of its mean."""
        return special.logit((special.expit(y) + self.first / 2) / (1 + self.first))

    def typical_eta(self, rows: Rows) -> float:
        share = np.average(special.expit(rows.y), weights=rows.weight)
        return float(special.logit(share) - np.average(rows.offset, weights=rows.weight))

    def fitted_to(self, rows: Rows, priors: dict[str, Any], units: Units) -> Self:
        shares = special.expit(rows.y)
        mean = np.average(shares, weights=rows.weight)
        variance = within_variance(rows._replace(y=shares), len(rows.starts) - 1, np.inf)
        return replace(
            super().fitted_to(rows, priors, units),
            n_observed=float(rows.weight.sum()),
            of_rest=float(np.sum(rows.weight * special.log_expit(-rows.y))),
            first=float(np.clip(variance / (mean * (1 - mean)), 1e-8, self.first)),
        )

    def row_loglik(self, y: Any, eta: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        a, b = _shapes(eta, parameters)
        return a * y - special.gammaln(a) - special.gammaln(b)

    def curvature(
        self, y: np.ndarray, eta: np.ndarray, parameters: np.ndarray, score: np.ndarray
    ) -> np.ndarray:
        """Fisher's, since the likelihood is not log-concave. The sum is of two rough trigammas."""
        a, b = _shapes(eta, parameters)
        return (a * b * parameters[0]) ** 2 * sum(s**-2 + 1 / (s + 0.5) for s in (a, b))

    def row_constant(self, y: np.ndarray) -> np.ndarray:
        return -special.log_expit(y) - special.log_expit(-y)

    def log_constant(self, parameters: np.ndarray) -> float:
        precision = 1 / parameters[0]
        return (
            self.constant + self.n_observed * special.gammaln(precision) + precision * self.of_rest
        )

    def mean(self, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray) -> np.ndarray:
        return special.expit(eta)

    def outcome_variance(
        self, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray
    ) -> np.ndarray:
        return special.expit(eta) * special.expit(-eta) * parameters[0] / (1 + parameters[0])

    def tails(
        self, y: np.ndarray, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        a, b = _shapes(eta, parameters)
        return special.betainc(a, b, y), special.betainc(b, a, 1 - y)

    def draw(
        self, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return rng.beta(*_shapes(eta, parameters))

    def log_density(
        self, y: np.ndarray, eta: np.ndarray, parameters: np.ndarray, known: np.ndarray
    ) -> np.ndarray:
        a, b = _shapes(eta, parameters)
        return (a - 1) * np.log(y) + (b - 1) * np.log1p(-y) - special.betaln(a, b)
